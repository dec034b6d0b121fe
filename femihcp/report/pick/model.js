// The model, which can be turned and clicked. picking.py describes its data.

/** A click within so many screen pixels of a corner takes the corner. */
const SNAP_REACH = 9;
const PLAIN_COLOUR = "#c3cad4";

/** `tool` is what the pointer does. It may have `click(spot)`, `draw(context)` and `colourOf(face, solid)`. */
class ModelPane {
  constructor(holder, readout, model, unit) {
    Object.assign(this, { holder, readout, model, unit, tool: {}, hidden: new Set() });
    this.pins = holder.querySelector("canvas");
    try {
      this.stage = makeStage(holder, () => this.drawOver());
    } catch {
      const words =
        "This browser has no WebGL, so the model cannot be shown. You can still type marks and draw a mask.";
      holder.append(Object.assign(document.createElement("p"), { textContent: words }));
      return;
    }
    this.mesh = triangleMesh(new Float32Array(), null, { vertexColors: true, polygonOffset: true });
    Object.assign(this.mesh.material, { polygonOffsetFactor: 1, polygonOffsetUnits: 1 });
    this.lines = new THREE.LineSegments(new THREE.BufferGeometry(), new THREE.LineBasicMaterial({ color: "#1c2430" }));
    this.stage.scene.add(this.mesh, this.lines);
    this.rebuild();
    // The body opens lying down, and is seen along its thinnest direction, a little aslant.
    const [thinnest, middle, longest] = [0, 1, 2].sort((one, other) => model.spans[one] - model.spans[other]);
    this.lookFrom([0, 0, 0].with(thinnest, model.front).with(middle, -0.45).with(longest, -0.35), [0, 0, 0].with(middle, 1));
    holder.addEventListener("pointerdown", (event) => (this.pressed = event), true);
    holder.addEventListener("pointerup", (event) => this.release(event), true);
    holder.addEventListener("pointermove", (event) => this.hover(event), true);
  }

  pointAt(index) {
    return [0, 1, 2].map((axis) => this.model.points[3 * index + axis]);
  }

  lookFrom(toward, up) {
    const right = normalised(cross(up, toward));
    this.stage?.look([right, normalised(cross(toward, right)), normalised(toward)], [this.model.points]);
  }

  /** From the positive or the negative end of an axis, with the body lying down. */
  lookAlong(axis, sign) {
    const { spans } = this.model;
    const [one, other] = [0, 1, 2].filter((each) => each !== axis);
    this.lookFrom([0, 0, 0].with(axis, sign), [0, 0, 0].with(spans[other] > 1.1 * spans[one] ? one : other, 1));
  }

  /** A quarter of a turn clockwise, about the line of sight. */
  roll() {
    if (!this.stage) return;
    const turned = (...direction) =>
      new THREE.Vector3(...direction).applyQuaternion(this.stage.camera.quaternion).toArray();
    this.lookFrom(turned(0, 0, 1), turned(-1, 0, 0));
  }

  /** The triangles and the edges of the solids that are not hidden. Each triangle has points of its own. */
  rebuild() {
    if (!this.stage) return;
    const { triangles, solid, edges, beside, sharp } = this.model;
    const isShown = (triangle) => !this.hidden.has(solid[triangle]);
    const placed = (indices) =>
      new THREE.BufferAttribute(new Float32Array(indices.flatMap((at) => this.pointAt(at))), 3);
    this.shown = [...solid.keys()].filter(isShown);
    const lines = [...sharp.keys()].filter(
      (edge) => sharp[edge] && [0, 1].some((side) => isShown(beside[2 * edge + side])),
    );
    for (const [object, indices] of [
      [this.mesh, this.shown.flatMap((triangle) => [...triangles.subarray(3 * triangle, 3 * triangle + 3)])],
      [this.lines, lines.flatMap((edge) => [edges[2 * edge], edges[2 * edge + 1]])],
    ]) {
      object.geometry.dispose();
      object.geometry = new THREE.BufferGeometry().setAttribute("position", placed(indices));
    }
    this.mesh.geometry.setAttribute("color", new THREE.BufferAttribute(new Float32Array(9 * this.shown.length), 3));
    this.repaint();
  }

  repaint() {
    if (!this.stage) return;
    const colours = this.mesh.geometry.attributes.color;
    const known = new Map();
    this.shown.forEach((triangle, index) => {
      const [face, solid] = [this.model.face[triangle], this.model.solid[triangle]];
      const key = face * this.model.solids.length + solid;
      if (!known.has(key)) known.set(key, new THREE.Color(this.tool.colourOf?.(face, solid) ?? PLAIN_COLOUR));
      for (let corner = 0; corner < 3; corner++) known.get(key).toArray(colours.array, 9 * index + 3 * corner);
    });
    colours.needsUpdate = true;
    this.stage.draw();
  }

  /** Where a point of the body, in its own coordinates, is in the pane. */
  onScreen(point) {
    return this.stage.place(minus(point, this.model.origin));
  }

  get sight() {
    return this.stage.camera.getWorldDirection(new THREE.Vector3()).toArray();
  }

  isVisible(point) {
    const box = this.stage.canvas.getBoundingClientRect();
    const [x, y] = this.onScreen(point);
    const [hit] = this.stage.hits({ clientX: box.left + x, clientY: box.top + y }, [this.mesh]);
    return (
      !hit || dot(minus(minus(point, this.model.origin), hit.point.toArray()), this.sight) < 0.01 * this.model.size
    );
  }

  /** What lies under a pointer: the `point`, its `face` and `solid`, and whether it is a `corner`. */
  spotAt(event) {
    const [hit] = this.stage.hits(event, [this.mesh]);
    const triangle = this.shown[hit?.faceIndex];
    const spot = { face: this.model.face[triangle], solid: this.model.solid[triangle] };
    const box = this.stage.canvas.getBoundingClientRect();
    const reach = (point) =>
      Math.hypot(...minus(this.onScreen(point), [event.clientX - box.left, event.clientY - box.top]));
    const corners =
      this.tool.snaps && !event.shiftKey ? this.model.corners.filter((point) => reach(point) < SNAP_REACH) : [];
    // Of two corners in line, the nearer: being farther by the whole body counts as a pixel.
    const rank = (point) => reach(point) + dot(point, this.sight) / this.model.size;
    const corner = corners.sort((one, other) => rank(one) - rank(other)).find((point) => this.isVisible(point));
    if (corner) return { ...spot, point: corner, corner: true };
    return hit && { ...spot, point: plus(hit.point.toArray(), this.model.origin) };
  }

  hover(event) {
    this.spot = event.buttons ? null : this.spotAt(event);
    const place = this.spot?.point.map((part) => +part.toFixed(this.model.places)).join(", ");
    this.readout.textContent = this.spot ? `${this.spot.corner ? "corner " : ""}(${place}) ${this.unit}` : "";
    if (!event.buttons) this.drawOver();
  }

  release(event) {
    const { pressed } = this;
    const moved =
      !pressed || Math.hypot(event.clientX - pressed.clientX, event.clientY - pressed.clientY) >= CLICK_SLACK;
    const spot = event.button === 0 && !moved && this.spotAt(event);
    this.pressed = null;
    if (spot) this.tool.click?.(spot);
    this.drawOver();
  }

  /** The axes, the corner that a click would take, and the tool's own pins. */
  drawOver() {
    if (!this.stage) return;
    const context = clearedContext(this.pins);
    const foot = [38, this.pins.clientHeight - 38];
    context.font = "13px system-ui, sans-serif";
    ["#c0392b", "#237a3b", "#1f5fa8"].forEach((colour, axis) => {
      const along = new THREE.Vector3().setComponent(axis, 1).transformDirection(this.stage.camera.matrixWorldInverse);
      Object.assign(context, { strokeStyle: colour, fillStyle: colour, lineWidth: 1.5 });
      context.beginPath();
      context.moveTo(...foot);
      context.lineTo(foot[0] + 22 * along.x, foot[1] - 22 * along.y);
      context.stroke();
      context.fillText("xyz"[axis], foot[0] + 30 * along.x - 3, foot[1] - 30 * along.y + 4);
    });
    if (this.spot?.corner) context.strokeRect(...minus(this.onScreen(this.spot.point), [4, 4]), 8, 8);
    this.tool.draw?.(context);
  }
}
