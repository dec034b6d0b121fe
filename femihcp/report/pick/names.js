// Naming faces and solids. A group is { name, kind, members }: "faces" or "solids", and their numbers.
// The faces are those that were drawn. Several of them make one smooth face, which a point in `groups` names whole.

const GROUP_COLOURS = ["#4e9be6", "#59b86b", "#c77ddb", "#e8795a", "#45c4c0", "#b59b4c", "#f09ab8", "#8d8fe8"];
const CHOSEN_COLOUR = "#ffd21f";
/** What no group names gets these names. */
const LEFT_OVER = { faces: "outside", solids: "body" };

class NamesTask {
  constructor(page) {
    Object.assign(this, { page, groups: page.data.groups, chosen: new Set(), pictureTool: null });
    this.modelTool = {
      click: (spot) => this.toggle(this.kind === "faces" ? spot.face : spot.solid),
      colourOf: (face, solid) => this.colourOf(this.kind === "faces" ? face : solid),
    };
    for (const radio of document.getElementsByName("kind")) radio.onchange = () => this.open();
    element("naming").onsubmit = (event) => {
      event.preventDefault();
      this.name(element("name").value.trim());
    };
    const block = element("groups-block");
    element("copy-groups").onclick = () => {
      getSelection().selectAllChildren(block);
      navigator.clipboard?.writeText(block.textContent).then(() => page.unsaved.delete(this), console.warn);
    };
    document.addEventListener("copy", () => getSelection().containsNode(block, true) && page.unsaved.delete(this));
  }

  get kind() {
    return chosen("kind") === "solids" ? "solids" : "faces";
  }

  open() {
    this.chosen.clear();
    this.refresh();
  }

  toggle(member) {
    // The joint between two solids is no face of the body.
    if (!this.page.data.model[this.kind][member]) return;
    const change = this.chosen.has(member) ? "delete" : "add";
    for (const each of chosen("kind") === "faces" ? this.smoothFace(member) : [member]) this.chosen[change](each);
    this.refresh();
  }

  /** The faces that carry on smoothly from one, and itself, the largest first. */
  smoothFace(member) {
    const { faces } = this.page.data.model;
    const found = [...faces.keys()].filter((other) => faces[other].smooth === faces[member].smooth);
    return found.sort((one, other) => faces[other].area - faces[one].area);
  }

  groupOf(kind, member) {
    return this.groups.find((group) => group.kind === kind && group.members.includes(member));
  }

  colourOf(member) {
    return this.chosen.has(member) ? CHOSEN_COLOUR : this.groupColour(this.groupOf(this.kind, member));
  }

  groupColour(group) {
    return group && GROUP_COLOURS[this.groups.indexOf(group) % GROUP_COLOURS.length];
  }

  /** What is chosen leaves its old group. A name that exists gains it. */
  name(name) {
    const valid = /[^. ]/.test(name) && !/[/\p{C}]/u.test(name);
    element("name-fault").textContent = valid ? "" : "Type a name, without a slash.";
    if (!valid) return;
    const ofKind = () => this.groups.filter(({ kind }) => kind === this.kind);
    if (!ofKind().some((group) => group.name === name)) this.groups.push({ name, kind: this.kind, members: [] });
    for (const group of ofKind()) {
      const others = group.members.filter((member) => !this.chosen.has(member));
      group.members = group.name === name ? [...others, ...this.chosen] : others;
    }
    element("name").value = "";
    this.keep((group) => group.members.length);
  }

  keep(test) {
    this.groups = this.groups.filter(test);
    this.page.unsaved.add(this);
    this.open();
  }

  /** One point for each smooth face, if the group has them whole; or else one for each face as drawn. */
  keysOf({ kind, members }) {
    const wholes =
      kind === "faces" ? members.map((member) => this.smoothFace(member)) : members.map((member) => [member]);
    const extend = wholes.flat().every((member) => members.includes(member));
    const named = extend ? [...new Set(wholes.map(([largest]) => largest))] : members;
    const points = named.map((member) => `[${this.page.data.model[kind][member].point.join(", ")}]`);
    return `${kind} = [${points.join(", ")}]${extend ? "" : ", extend = false"}`;
  }

  block() {
    const lines = [...new Set(this.groups.map((group) => group.name))].map((name) => {
      const keys = this.groups.filter((group) => group.name === name).map((group) => this.keysOf(group));
      return `${/^[\w-]+$/.test(name) ? name : JSON.stringify(name)} = { ${keys.join(", ")} }`;
    });
    return ["[body.groups]", ...lines].join("\n");
  }

  /** The name that the run will use: the group's, else those in the file, else that of what is left. */
  nameOf(kind, member) {
    return this.groupOf(kind, member)?.name ?? (this.page.data.model[kind][member].names.join(", ") || LEFT_OVER[kind]);
  }

  solidRow(index) {
    const { model } = this.page;
    const choose = () => {
      if (this.kind !== "solids") this.chosen.clear();
      document.querySelector("[name=kind][value=solids]").checked = true;
      this.toggle(index);
    };
    const show = () => {
      if (!model.hidden.delete(index)) model.hidden.add(index);
      model.rebuild();
    };
    const box = (label, checked, onchange) =>
      made("input", { type: "checkbox", ariaLabel: `${label} solid ${index + 1}`, checked, onchange });
    const isChosen = this.kind === "solids" && this.chosen.has(index);
    return tableRow([
      index + 1,
      box("choose", isChosen, choose),
      box("show", !model.hidden.has(index), show),
      this.nameOf("solids", index),
    ]);
  }

  refresh() {
    const { model } = this.page.data;
    const groupRow = (group) =>
      tableRow([
        [made("span", { className: "swatch", style: `background: ${this.groupColour(group)}` }), group.name],
        counted(group.members.length, group.kind.slice(0, -1)),
        made("button", { textContent: "Delete", onclick: () => this.keep((other) => other !== group) }),
      ]);
    const names = (kind) => [...new Set(model[kind].map((_, member) => this.nameOf(kind, member)))].join(", ");
    element("group-rows").replaceChildren(...this.groups.map(groupRow));
    element("solid-rows").replaceChildren(...model.solids.map((_, index) => this.solidRow(index)));
    element("give-name").disabled = !this.chosen.size;
    element("give-name").textContent = `Name ${counted(this.chosen.size, this.kind.slice(0, -1))}`;
    element("groups-block").textContent = this.block();
    element("groups-left").textContent =
      `Boundaries: ${names("faces")}. Regions, each of which needs a material: ${names("solids")}.`;
    this.page.say(
      `Click ${this.kind} to choose them, then give them a name. Named faces become a boundary, and named solids a region.`,
    );
    this.page.model.repaint();
  }
}
