// Marks: a point of the model, paired with its place in the picture. Either may still be missing.

const isGiven = (numbers) => numbers.every(Number.isFinite);
const isComplete = (mark) => isGiven(mark.point) && isGiven(mark.pixel);
/** The run refuses marks whose rms miss is over this share of the picture's longer side. */
const LARGEST_MISS = 0.02;

class MarksTask {
  constructor(page) {
    this.page = page;
    this.pictureTool = {
      click: (place) => page.picture.holds(place) && this.set("pixel", place),
      grab: (place) => this.grab(place),
      drop: () => this.changed(),
      draw: (context) => this.drawOnPicture(context),
    };
    this.modelTool = {
      snaps: true,
      click: (spot) => this.set("point", spot.point),
      draw: (context) => this.drawOnModel(context),
    };
    element("add-mark").onclick = () => {
      this.current = this.added();
      this.refresh();
      element("mark-rows").querySelector("tr:last-child input").focus();
    };
    element("save-marks").onclick = () => page.save(page.map.marks_file, this.asCsv());
  }

  get marks() {
    return this.page.map.marks;
  }

  open() {
    this.current = this.marks.find((mark) => !isComplete(mark));
    this.refresh();
  }

  added() {
    this.marks.push({ point: [NaN, NaN, NaN], pixel: [NaN, NaN] });
    return this.marks.at(-1);
  }

  /** A click gives one half of the current mark. With both halves, the next click begins a new one. */
  set(half, numbers) {
    const mark = this.current ?? this.added();
    mark[half] = numbers.map((part) => +part.toFixed(half === "pixel" ? 2 : this.page.data.model.places));
    this.current = isComplete(mark) ? this.marks.find((other) => !isComplete(other)) : mark;
    this.changed();
    element("mark-rows").rows[this.marks.indexOf(mark)].scrollIntoView({ block: "nearest" });
  }

  grab(place) {
    const mark = this.marks.find(({ pixel }) => this.page.picture.near(pixel, place));
    return mark && ((to) => this.page.picture.holds(to) && (mark.pixel = to.map((part) => +part.toFixed(2))));
  }

  changed(keepRows = false) {
    this.page.unsaved.add(this.page.map.marks_file);
    this.page.placeCamera();
    this.refresh(keepRows);
  }

  /** The columns say their unit, which is the camera's `length_unit` if the case has one. */
  asCsv() {
    const { marks_unit: unit, marks_scale: scale } = this.page.map;
    const rows = this.marks.filter(isComplete).map(({ point, pixel }) => [...times(point, 1 / scale), ...pixel]);
    const lines = rows.map((row) => row.map((part) => +part.toPrecision(11)).join());
    return [`x [${unit}],y [${unit}],z [${unit}],row,column`, ...lines, ""].join("\n");
  }

  rowOf(mark, index) {
    const field = (half, axis, label) => {
      const input = made("input", { type: "number", step: "any", ariaLabel: `${label} of mark ${index + 1}` });
      input.value = Number.isFinite(mark[half][axis]) ? mark[half][axis] : "";
      input.onchange = () => {
        mark[half][axis] = input.valueAsNumber;
        this.current = isComplete(mark) ? this.marks.find((other) => !isComplete(other)) : mark;
        // New rows would take the focus from the next field.
        this.changed(true);
      };
      return input;
    };
    const move = () => {
      this.current = this.current === mark && isComplete(mark) ? null : mark;
      this.refresh();
    };
    const remove = () => {
      this.marks.splice(index, 1);
      this.current = this.marks.find((other) => !isComplete(other));
      this.changed();
    };
    return tableRow([
      index + 1,
      ...["x", "y", "z"].map((label, axis) => field("point", axis, label)),
      ...["row", "column"].map((label, axis) => field("pixel", axis, label)),
      made("output"),
      [
        made("button", { textContent: "Move", onclick: move }),
        " ",
        made("button", { textContent: "Delete", onclick: remove }),
      ],
    ]);
  }

  refresh(keepRows = false) {
    const { map, picture, model } = this.page;
    const rows = element("mark-rows");
    if (!keepRows) rows.replaceChildren(...this.marks.map((mark, index) => this.rowOf(mark, index)));
    this.marks.forEach((mark, index) => {
      const [row, leftOut] = [rows.rows[index], map.fit?.left_out.includes(mark)];
      const miss = map.fit && isComplete(mark) ? missOf(map.fit, mark).toFixed(2) : "";
      row.className = mark === this.current ? "current" : "";
      Object.assign(row.querySelector("output"), {
        value: miss + (leftOut ? " left out" : ""),
        className: leftOut ? "bad" : "",
      });
    });
    const usable = map.fit?.error < LARGEST_MISS * Math.max(...map.shape);
    element("fit").textContent = map.fit
      ? this.fitInWords(usable)
      : (markFault(this.marks.filter(isComplete)) ?? NO_CAMERA);
    element("fit").className = map.fit && !usable ? "bad" : "";
    element("save-marks").disabled = !this.marks.some(isComplete);
    element("save-marks").textContent = `Save ${map.marks_file.leaf}`;
    element("marks-path").textContent = map.marks_file.path;
    const mirrored = map.lens.mirrored ?? (usable && isMirrored(map.fit) ? true : null);
    const keys = [...map.camera_keys, ...(mirrored === null ? [] : [`mirrored = ${mirrored}`])];
    element("camera-line").textContent = `camera = { ${keys.join(", ")} }`;
    element("picture-help").textContent = "Wheel: zoom. Drag: move the picture or a mark.";
    this.page.say(this.nextStep());
    picture.draw();
    model.drawOver();
  }

  fitInWords(usable) {
    const { fit } = this.page.map;
    const count = this.marks.filter(isComplete).length - fit.left_out.length;
    const found = `${counted(count, "mark")} miss by ${fit.error.toFixed(2)} pixels, rms.`;
    if (!usable) return `${found} No camera fits them. Check that each mark pairs the right point and pixel.`;
    const place = fit.position.map((part) => +part.toPrecision(3)).join(", ");
    return [
      found,
      `The camera is at (${place}) ${this.page.data.unit}, with a focal length of ${+fit.focal_length.toPrecision(3)} pixels.`,
      isMirrored(fit) ? "The picture is mirrored. If there was no mirror, check the marks." : "",
      count < 7 ? "So few marks can hide a wrong one: add more." : "",
      "The blue outline should follow the body.",
    ].join(" ");
  }

  nextStep() {
    const mark = this.current;
    const number = this.marks.indexOf(mark) + 1;
    if (mark && isComplete(mark)) return `Click the new place of mark ${number}, in the picture or on the model.`;
    if (mark && isGiven(mark.point)) return `Now click mark ${number} in the picture.`;
    if (mark) return `Now click mark ${number} on the model, or type its x, y and z.`;
    return "Click a point in the picture, then the same point on the model. A click near a corner takes the corner, unless you hold Shift.";
  }

  colourOf(mark) {
    return this.page.map.fit?.left_out.includes(mark)
      ? "#ff6b5e"
      : isComplete(mark) && mark !== this.current
        ? "#7dff8a"
        : "#ffd21f";
  }

  /** Each mark, with a line to where the camera puts its point. */
  drawOnPicture(context) {
    const { picture, map } = this.page;
    this.marks.forEach((mark, index) => {
      if (!isGiven(mark.pixel)) return;
      if (map.fit && isComplete(mark)) {
        context.beginPath();
        for (const place of [mark.pixel, project(map.fit, mark.point)]) context.lineTo(...picture.onScreen(place));
        Object.assign(context, { strokeStyle: "#ff6b5e", lineWidth: 2 });
        context.stroke();
      }
      drawPin(context, picture.onScreen(mark.pixel), index + 1, this.colourOf(mark));
    });
  }

  /** A mark behind the body is faint. While the body turns that is not looked into, as it is slow. */
  drawOnModel(context) {
    const { model } = this.page;
    this.marks.forEach((mark, index) => {
      if (!isGiven(mark.point)) return;
      context.globalAlpha = model.pressed || model.isVisible(mark.point) ? 1 : 0.3;
      drawPin(context, model.onScreen(mark.point), index + 1, this.colourOf(mark));
    });
  }
}

const NO_CAMERA = "No camera fits these marks. Check that each mark pairs the right point and pixel.";
