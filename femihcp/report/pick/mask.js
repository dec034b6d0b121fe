// Drawing a mask. `map.kept` holds 1 for each pixel that is used, and 0 for each that is dropped.

const UNDO_STEPS = 30;

/** A baseline TIFF of one uncompressed strip of bytes: white is kept, and black, which is 0, is dropped. */
function maskAsTiff(kept, [rows, columns]) {
  const [SHORT, LONG, START] = [3, 4, 128];
  // Width, height, bits, no compression, black is zero, the strip's start, samples, the strip's rows and bytes.
  const tags = [
    [256, LONG, columns],
    [257, LONG, rows],
    [258, SHORT, 8],
    [259, SHORT, 1],
    [262, SHORT, 1],
    [273, LONG, START],
    [277, SHORT, 1],
    [278, LONG, rows],
    [279, LONG, rows * columns],
  ];
  const bytes = new Uint8Array(START + kept.length);
  const view = new DataView(bytes.buffer);
  bytes.set([0x49, 0x49, 42, 0, 8, 0, 0, 0, tags.length, 0]);
  tags.forEach(([tag, type, value], index) => {
    view.setUint16(10 + 12 * index, tag, true);
    view.setUint16(12 + 12 * index, type, true);
    view.setUint32(14 + 12 * index, 1, true);
    view.setUint32(18 + 12 * index, value, true);
  });
  bytes.set(
    kept.map((flag) => 255 * flag),
    START,
  );
  return bytes;
}

/** By the parity of the edges that a ray from the place crosses. */
function isInPolygon([row, column], corners) {
  let inside = false;
  corners.forEach((one, index) => {
    const other = corners[(index + 1) % corners.length];
    if (one[0] > row === other[0] > row) return;
    if (column < one[1] + ((row - one[0]) * (other[1] - one[1])) / (other[0] - one[0])) inside = !inside;
  });
  return inside;
}

function distanceToStroke(place, from, to) {
  const along = minus(to, from);
  const share = Math.max(0, Math.min(1, dot(minus(place, from), along) / (dot(along, along) || 1)));
  return Math.hypot(...minus(place, plus(from, times(along, share))));
}

class MaskTask {
  constructor(page) {
    Object.assign(this, { page, corners: [], cursor: null, modelTool: null, pictureTool: this });
    element("undo").onclick = () => this.undo();
    element("keep-all").onclick = () => this.change(() => page.map.kept.fill(1));
    element("drop-all").onclick = () => this.change(() => page.map.kept.fill(0));
    element("save-mask").onclick = () => page.save(page.map.mask_file, maskAsTiff(page.map.kept, page.map.shape));
    for (const radio of document.getElementsByName("tool")) radio.onchange = () => this.open();
    addEventListener("keydown", (event) => {
      if (page.task === this && event.key === "Escape") this.open();
    });
  }

  open() {
    this.corners = [];
    this.refresh();
  }

  get radius() {
    return Math.max(0.5, +element("radius").value || 0);
  }

  change(edit) {
    const { map } = this.page;
    map.earlier = [...map.earlier.slice(1 - UNDO_STEPS), map.kept.slice()];
    edit();
    this.page.unsaved.add(map.mask_file);
    this.refresh();
  }

  undo() {
    const { map } = this.page;
    if (this.corners.length) this.corners.pop();
    else if (map.earlier.length) {
      map.kept = map.earlier.pop();
      this.page.unsaved.add(map.mask_file);
    }
    this.refresh();
  }

  /** Set the pixels whose centres are `inside`. They all lie within `margin` of the box round some places. */
  paint(places, margin, inside) {
    const { kept, shape } = this.page.map;
    const effect = +chosen("effect");
    const [[top, bottom], [left, right]] = [0, 1].map((axis) => {
      const parts = places.map((place) => place[axis]);
      return [
        Math.max(0, Math.floor(Math.min(...parts) - margin)),
        Math.min(shape[axis] - 1, Math.max(...parts) + margin),
      ];
    });
    for (let row = top; row <= bottom; row++) {
      for (let column = left; column <= right; column++)
        if (inside([row, column])) kept[row * shape[1] + column] = effect;
    }
  }

  grab(start) {
    if (chosen("tool") !== "brush") return null;
    let from = start;
    const stroke = (to) => {
      this.paint([from, to], this.radius, (place) => distanceToStroke(place, from, to) <= this.radius);
      from = to;
      this.refresh();
    };
    this.change(() => stroke(start));
    return stroke;
  }

  click(place) {
    if (chosen("tool") !== "polygon") return;
    const { corners } = this;
    if (corners.length < 3 || ![corners[0], corners.at(-1)].some((end) => this.page.picture.near(place, end))) {
      corners.push(place);
      return this.refresh();
    }
    this.corners = [];
    this.change(() => this.paint(corners, 0, (centre) => isInPolygon(centre, corners)));
  }

  hover(place) {
    this.cursor = place;
  }

  refresh() {
    const { map, picture } = this.page;
    const dropped = map.kept.length - map.kept.reduce((sum, flag) => sum + flag, 0);
    const brush = chosen("tool") === "brush";
    this.veil = null;
    element("dropped").textContent =
      `${counted(dropped, "pixel")} dropped, of ${map.kept.length.toLocaleString("en")}.`;
    element("undo").disabled = !map.earlier.length && !this.corners.length;
    element("save-mask").disabled = dropped === map.kept.length;
    element("save-mask").textContent = `Save ${map.mask_file.leaf}`;
    element("mask-path").textContent = map.mask_file.path;
    element("mask-line").textContent = `mask = ${JSON.stringify(map.mask_file.name)}`;
    element("picture-help").textContent = `Wheel: zoom. ${brush ? "Right button" : "Drag"}: move.`;
    const polygon =
      "Click the corners of a polygon. To close it, click the first or the last corner again. Esc cancels it.";
    this.page.say(`${brush ? "Drag over the picture to paint." : polygon} Red pixels are not used.`);
    picture.draw();
  }

  draw(context) {
    const { map, picture } = this.page;
    this.veil ??= bitmapOf(map.shape, (index) => [255, 40, 40, map.kept[index] ? 0 : 130]);
    picture.cover(context, this.veil);
    Object.assign(context, { strokeStyle: "#ffd21f", lineWidth: 1.5 });
    context.beginPath();
    if (chosen("tool") === "brush" && this.cursor) {
      context.arc(...picture.onScreen(this.cursor), this.radius * picture.scale, 0, 2 * Math.PI);
    } else if (this.corners.length) {
      for (const place of [...this.corners, this.cursor ?? this.corners[0]]) context.lineTo(...picture.onScreen(place));
      context.rect(...minus(picture.onScreen(this.corners[0]), [4, 4]), 8, 8);
    }
    context.stroke();
  }
}
