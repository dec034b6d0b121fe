// The camera's picture, with zoom. A place in it is [row, column], and pixel centres are at whole numbers from 0.

/** A pointer that moves less than this many screen pixels has clicked, not dragged. */
const CLICK_SLACK = 4;
/** The darkest and the brightest share of the pixels, which do not set the grey scale. */
const CLIPPED_SHARE = 0.002;

/** A canvas that fills its parent, cleared, and its context in screen pixels. */
function clearedContext(canvas) {
  canvas.width = canvas.clientWidth * devicePixelRatio;
  canvas.height = canvas.clientHeight * devicePixelRatio;
  const context = canvas.getContext("2d");
  context.scale(devicePixelRatio, devicePixelRatio);
  return context;
}

/** A numbered ring round a point, which itself stays visible. */
function drawPin(context, [x, y], text, colour) {
  context.font = "600 13px system-ui, sans-serif";
  context.lineJoin = "round";
  for (const [style, width] of [
    ["#000000b0", 3.5],
    [colour, 1.5],
  ]) {
    Object.assign(context, { strokeStyle: style, lineWidth: width, fillStyle: colour });
    context.beginPath();
    context.arc(x, y, 7, 0, 2 * Math.PI);
    context.stroke();
    if (style === colour) context.fillText(text, x + 9, y - 8);
    else context.strokeText(text, x + 9, y - 8);
  }
  context.fillRect(x - 0.75, y - 0.75, 1.5, 1.5);
}

/** An image of this shape, whose pixel number `index` has the colour [r, g, b, a] = `colourOf(index)`. */
function bitmapOf([rows, columns], colourOf) {
  const image = new ImageData(columns, rows);
  for (let index = 0; index < rows * columns; index++) image.data.set(colourOf(index), 4 * index);
  const canvas = Object.assign(document.createElement("canvas"), { width: columns, height: rows });
  canvas.getContext("2d").putImageData(image, 0, 0);
  return canvas;
}

/** Grey rises with the value; `equalised`, also with its rank, which shows a cold body on a cold background. */
function greyBitmap(values, shape, equalised) {
  const sorted = values.filter(Number.isFinite).sort();
  const [low, high] = [CLIPPED_SHARE, 1 - CLIPPED_SHARE].map((share) => sorted[Math.floor(share * sorted.length)]);
  const rank = (value) => {
    let [first, last] = [0, sorted.length];
    while (first < last) {
      const middle = (first + last) >> 1;
      if (sorted[middle] < value) first = middle + 1;
      else last = middle;
    }
    return first / sorted.length;
  };
  return bitmapOf(shape, (index) => {
    if (!Number.isFinite(values[index])) return [70, 40, 110, 255];
    const share = (values[index] - low) / (high - low || 1);
    const grey = 255 * (equalised ? (rank(values[index]) + share) / 2 : share);
    return [grey, grey, grey, 255];
  });
}

/**
 * `tool` is what the pointer does. It may have `click(place)`, `hover(place)`, `draw(context)`, and `grab(place)`,
 * which returns a function that follows the drag, or nothing to let the drag move the picture.
 */
class PicturePane {
  constructor(holder, readout) {
    Object.assign(this, { holder, readout, canvas: holder.querySelector("canvas"), tool: {}, bitmap: null, lines: [] });
    holder.oncontextmenu = (event) => event.preventDefault();
    holder.addEventListener("wheel", (event) => this.zoom(event), { passive: false });
    holder.onpointerdown = (event) => this.press(event);
    holder.onpointermove = (event) => this.move(event);
    holder.onpointerup = (event) => this.release(event);
    new ResizeObserver(() => this.fit()).observe(holder);
  }

  show(values, shape, equalised) {
    const resized = String(shape) !== String(this.shape);
    Object.assign(this, { values, shape, bitmap: greyBitmap(values, shape, equalised) });
    if (resized) this.fit();
    else this.draw();
  }

  /** `scale` is screen pixels to a pixel, and `corner` is where the picture's top left corner is on the screen. */
  fit() {
    const { clientWidth: width, clientHeight: height } = this.holder;
    if (!this.bitmap || !width) return;
    this.scale = this.wholeScale = Math.min(width / this.shape[1], height / this.shape[0]);
    this.corner = [(width - this.scale * this.shape[1]) / 2, (height - this.scale * this.shape[0]) / 2];
    this.draw();
  }

  onScreen([row, column]) {
    return [this.corner[0] + (column + 0.5) * this.scale, this.corner[1] + (row + 0.5) * this.scale];
  }

  placeOf(event) {
    const box = this.canvas.getBoundingClientRect();
    const [x, y] = [event.clientX - box.left - this.corner[0], event.clientY - box.top - this.corner[1]];
    return [y / this.scale - 0.5, x / this.scale - 0.5];
  }

  holds(place) {
    return place.every((part, axis) => part > -0.5 && part < this.shape[axis] - 0.5);
  }

  /** Whether two places are within a pin's ring of each other. */
  near(one, other) {
    return Math.hypot(one[0] - other[0], one[1] - other[1]) * this.scale < 8;
  }

  zoom(event) {
    event.preventDefault();
    const place = this.placeOf(event);
    const before = this.onScreen(place);
    // Some browsers count the wheel in lines.
    const turn = event.deltaY * (event.deltaMode ? 30 : 1);
    this.scale = Math.max(this.wholeScale / 2, Math.min(200, this.scale * Math.exp(-0.002 * turn)));
    const after = this.onScreen(place);
    this.corner = this.corner.map((part, axis) => part + before[axis] - after[axis]);
    this.draw();
  }

  press(event) {
    this.holder.setPointerCapture(event.pointerId);
    const follow = event.button === 0 ? this.tool.grab?.(this.placeOf(event)) : null;
    this.drag = { from: [event.clientX, event.clientY], corner: this.corner, follow, moved: false };
    this.draw();
  }

  move(event) {
    const drag = this.drag;
    if (drag) {
      const shift = [event.clientX - drag.from[0], event.clientY - drag.from[1]];
      drag.moved ||= Math.hypot(...shift) >= CLICK_SLACK;
      if (drag.moved && drag.follow) drag.follow(this.placeOf(event));
      else if (drag.moved) this.corner = drag.corner.map((part, axis) => part + shift[axis]);
    }
    const place = this.placeOf(event);
    const value = this.values[Math.round(place[0]) * this.shape[1] + Math.round(place[1])];
    const words = () => `row ${place[0].toFixed(1)}, column ${place[1].toFixed(1)}: ${+value.toPrecision(6)}`;
    this.readout.textContent = this.holds(place) ? words() : "";
    this.tool.hover?.(place);
    this.draw();
  }

  release(event) {
    const drag = this.drag;
    this.drag = null;
    if (drag && !drag.moved && event.button === 0) this.tool.click?.(this.placeOf(event));
    else if (drag?.follow) this.tool.drop?.();
    this.draw();
  }

  /** An image of the picture's shape, with square pixels. */
  cover(context, bitmap) {
    context.imageSmoothingEnabled = this.scale < 1;
    context.drawImage(bitmap, ...this.corner, this.scale * this.shape[1], this.scale * this.shape[0]);
  }

  draw() {
    if (this.waiting || !this.corner) return;
    this.waiting = true;
    requestAnimationFrame(() => {
      this.waiting = false;
      const context = clearedContext(this.canvas);
      this.cover(context, this.bitmap);
      context.beginPath();
      for (const [from, to] of this.lines) {
        context.moveTo(...this.onScreen(from));
        context.lineTo(...this.onScreen(to));
      }
      Object.assign(context, { strokeStyle: "#00d5ff", lineWidth: 1.2 });
      context.stroke();
      this.tool.draw?.(context);
    });
  }
}
