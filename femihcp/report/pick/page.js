// The page of `femihcp pick`: two panes, and one task at a time. picking.py describes its data.

const element = (id) => document.getElementById(id);
const made = (tag, properties = {}) => Object.assign(document.createElement(tag), properties);
const chosen = (name) => document.querySelector(`[name=${name}]:checked`).value;
const counted = (count, noun) => `${count.toLocaleString("en")} ${noun}${count === 1 ? "" : "s"}`;

function tableRow(cells) {
  const row = made("tr");
  for (const cell of cells) row.insertCell().append(...[cell].flat());
  return row;
}

class PickPage {
  constructor(data) {
    Object.assign(this, { data, unsaved: new Set(), map: data.maps[0] });
    this.picture = new PicturePane(element("picture"), element("pixel"));
    this.model = new ModelPane(element("model"), element("point"), data.model, data.unit);
    this.tasks = {
      names: data.groups && new NamesTask(this),
      marks: this.map && data.model.takes_camera && new MarksTask(this),
      mask: this.map && new MaskTask(this),
    };
    for (const map of data.maps) {
      map.marks = map.marks
        .map((row) => row.map((part) => part ?? NaN))
        .map((row) => ({ point: row.slice(0, 3), pixel: row.slice(3) }));
      map.earlier = [];
    }
    this.connect();
    element("as-camera").disabled = true;
    if (this.map) this.showMap();
    this.start(data.first_task);
    if (this.camera) this.lookAsCamera();
  }

  connect() {
    for (const button of document.querySelectorAll("[data-task]")) {
      button.hidden = !this.tasks[button.dataset.task];
      button.onclick = () => this.start(button.dataset.task);
    }
    for (const button of document.querySelectorAll("[data-side]")) {
      button.onclick = () => this.model.lookAlong(button.dataset.side >> 1, button.dataset.side % 2 ? -1 : 1);
    }
    element("roll").onclick = () => this.model.roll();
    element("as-camera").onclick = () => this.lookAsCamera();
    element("map").append(...this.data.maps.map((map) => new Option(map.label)));
    element("map").hidden = this.data.maps.length < 2;
    element("map").onchange = () => {
      this.map = this.data.maps[element("map").selectedIndex];
      this.showMap();
      this.task.open();
    };
    element("frame").onchange = element("equalise").onchange = () => this.showFrame();
    element("outline").onchange = () => this.showOutline();
    element("whole").onclick = () => this.picture.fit();
    addEventListener("beforeunload", (event) => this.unsaved.size && event.preventDefault());
  }

  start(name) {
    this.task = this.tasks[name];
    for (const button of document.querySelectorAll("[data-task]")) {
      button.ariaPressed = button.dataset.task === name;
      element(button.dataset.task).hidden = button.dataset.task !== name;
    }
    element("picture-side").hidden = !this.map;
    element("picture-help").textContent = "Wheel: zoom. Drag: move.";
    element("model-side").hidden = !this.task.modelTool;
    this.picture.tool = this.task.pictureTool ?? {};
    this.model.tool = this.task.modelTool ?? {};
    this.model.hidden.clear();
    this.model.rebuild();
    this.picture.draw();
    this.task.open();
  }

  say(words) {
    element("step").textContent = words;
  }

  showMap() {
    element("frame").replaceChildren(...this.map.frames.map((frame) => new Option(frame.label)));
    element("frame").hidden = this.map.frames.length < 2;
    this.showFrame();
    this.placeCamera();
  }

  showFrame() {
    const { values } = this.map.frames[element("frame").selectedIndex];
    this.picture.show(values, this.map.shape, element("equalise").checked);
  }

  /** The one that the marks give, or else the one that the case states. */
  get camera() {
    return this.map?.fit ?? this.map?.stated;
  }

  placeCamera() {
    const marks = this.map.marks.filter(isComplete);
    const normals = new Map(marks.map((mark) => [mark, this.normalNear(mark.point)]));
    const facing = (position) =>
      marks.reduce((sum, mark) => sum + dot(normals.get(mark), normalised(minus(position, mark.point))), 0);
    const fit = markFault(marks) ? null : screenedCamera(marks, this.map.lens, this.map.shape, facing);
    this.map.fit = Number.isFinite(fit?.error) ? fit : null;
    element("as-camera").disabled = !this.camera;
    this.showOutline();
  }

  /** The outward normal of the nearest triangle of the outer surface. */
  normalNear(point) {
    const { points, triangles, face, origin } = this.data.model;
    const target = new THREE.Vector3(...minus(point, origin));
    const [triangle, foot, normal] = [new THREE.Triangle(), new THREE.Vector3(), new THREE.Vector3()];
    let least = Infinity;
    face.forEach((number, index) => {
      ["a", "b", "c"].forEach((corner, which) => triangle[corner].fromArray(points, 3 * triangles[3 * index + which]));
      const distance = triangle.closestPointToPoint(target, foot).distanceToSquared(target);
      if (number < this.data.model.faces.length && distance < least) {
        least = distance;
        triangle.getNormal(normal);
      }
    });
    return normal.toArray();
  }

  showOutline() {
    const wanted = this.camera && element("outline").checked;
    this.picture.lines = wanted ? outlineOf(this.data.model, this.camera, this.map.shape) : [];
    this.picture.draw();
  }

  lookAsCamera() {
    this.model.lookFrom(times(this.camera.axes[2], -1), times(this.camera.axes[0], -1));
  }

  save(file, contents) {
    const link = made("a", { download: file.leaf, href: URL.createObjectURL(new Blob([contents])) });
    link.click();
    this.unsaved.delete(file);
  }
}

unpack(JSON.parse(element("data").textContent)).then((data) => {
  window.pick = new PickPage(data);
  document.body.classList.add("ready");
});
