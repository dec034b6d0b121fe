// The report's view of the body. body_view.py describes its data.

async function showBody(figure) {
  const data = await unpack(JSON.parse(figure.querySelector("script[type='application/json']").textContent));
  const holder = figure.querySelector(".stage");
  const stage = makeStage(holder);
  const colours = data.ramp.length / 4;
  const share = (value) => (value - data.low) / (data.high - data.low);

  function texture(bytes, width, height) {
    const made = new THREE.DataTexture(bytes, width, height);
    return Object.assign(made, { colorSpace: THREE.SRGBColorSpace, needsUpdate: true });
  }

  /** Values at the points are interpolated before they are coloured. The texture's first row is for the unseen. */
  function nodalMesh(surface) {
    const bytes = new Uint8Array(8 * colours).map((_, index) => data.grey[index % 4]);
    bytes.set(data.ramp, 4 * colours);
    const uv = new Float32Array(2 * surface.values.length);
    surface.values.forEach((value, index) => uv.set([share(value) || 0, surface.seen[index]], 2 * index));
    const mesh = triangleMesh(surface.points, surface.triangles, { map: texture(bytes, colours, 2) }, { uv: [uv, 2] });
    mesh.userData.read = ({ face, barycoord }) => {
      const mixed = (field) => field[face.a] * barycoord.x + field[face.b] * barycoord.y + field[face.c] * barycoord.z;
      return [mixed(surface.seen) > 0.5 ? mixed(surface.values) : NaN, mixed(surface.sd)];
    };
    return mesh;
  }

  /** A picture's own pixels, with a clear border. Of two overlays, the one of higher `rank` is on top. */
  function overlayMesh(surface, overlay, rank) {
    const [rows, columns] = overlay.shape;
    const bytes = new Uint8Array(4 * (rows + 2) * (columns + 2));
    overlay.values.forEach((value, index) => {
      if (Number.isNaN(value)) return;
      const colour = Math.max(0, Math.min(colours - 1, Math.floor(colours * share(value))));
      const texel = (Math.floor(index / columns) + 1) * (columns + 2) + (index % columns) + 1;
      bytes.set(data.ramp.slice(4 * colour, 4 * colour + 4), 4 * texel);
    });
    const uv = overlay.pixels.map((_, index, all) => (all[index ^ 1] + 1.5) / (index % 2 ? rows + 2 : columns + 2));
    const triangles = surface.triangles.filter((_, index) => overlay.covers[Math.floor(index / 3)]);
    const look = { map: texture(bytes, columns + 2, rows + 2), alphaTest: 0.5 };
    const mesh = triangleMesh(surface.points, triangles, look, { uv: [uv, 2] });
    mesh.renderOrder = rank;
    mesh.userData.read = (hit) => {
      const row = Math.floor(hit.uv.y * (rows + 2)) - 1;
      const column = Math.floor(hit.uv.x * (columns + 2)) - 1;
      if (row < 0 || row >= rows || column < 0 || column >= columns) return [NaN, NaN];
      return [overlay.values[row * columns + column], overlay.sd[row * columns + column]];
    };
    return mesh;
  }

  function point(event) {
    const found = event.buttons ? [] : stage.hits(event, meshes);
    if (!found.length) return femihcp.tip();
    const front = found.filter((hit) => hit.object !== rest && hit.distance < found[0].distance * (1 + 1e-6));
    front.sort((one, other) => other.object.renderOrder - one.object.renderOrder);
    const reading = front.map((hit) => hit.object.userData.read(hit)).find(([value]) => !Number.isNaN(value));
    const [x, y, z] = found[0].point.toArray().map((part, axis) => part + data.origin[axis]);
    const along = { x, y, z, depth: z, r: Math.hypot(x, y) };
    const place = data.axes.map((axis) => `${axis} = ${+along[axis].toFixed(data.places)}`).join(", ");
    const words = reading
      ? femihcp.reading(...reading, data.unit, data.is_temperature)
      : [front.length ? "not seen" : "no result here"];
    femihcp.tip(event, [...words, `${place} ${data.length_unit}`]);
  }

  const rest = triangleMesh(data.rest.points, data.rest.triangles, { color: `rgb(${data.grey.slice(0, 3)})` });
  const meshes = [rest];
  for (const surface of data.surfaces) {
    const overlays = surface.overlays.map((overlay, index, all) => overlayMesh(surface, overlay, all.length - index));
    meshes.push(nodalMesh(surface), ...overlays);
  }
  stage.scene.add(...meshes);
  const open = () => stage.look(data.view, [data.rest.points, ...data.surfaces.map((surface) => surface.points)]);
  open();
  holder.onpointermove = point;
  holder.onpointerleave = () => femihcp.tip();
  // The wheel scrolls the page until the reader has clicked the view.
  holder.onpointerdown = () => holder.focus({ preventScroll: true });
  holder.addEventListener("wheel", (event) => document.activeElement === holder || event.stopPropagation(), true);
  figure.querySelector("button").onclick = open;
  figure.querySelector("input").onchange = (event) => {
    rest.visible = event.target.checked;
    stage.draw();
  };
}

// Where there is no WebGL, the page shows the still picture in place of this figure.
const figure = document.currentScript.closest("figure");
showBody(figure).then(
  () => figure.classList.add("live"),
  (error) => {
    figure.hidden = true;
    console.warn(error);
  },
);
