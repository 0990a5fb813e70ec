// The list of classes with their shares, and the dialog in which one is added or changed.

import { byId, element, fill, markChosen } from "./elements.js";

const NEW_COLOURS = [
  "#2ecc71", "#e91e8c", "#ffe119", "#9b59ff", "#17d4e0", "#e6342a",
  "#a8e632", "#9a6324", "#ffb3d9", "#0a7d6c", "#f5f5f5", "#1a237e",
];

// A removed class keeps its label, so these may have gaps.
export function labelsInUse(classes) {
  return [...classes.keys()].filter((label) => !classes[label].removed);
}

export class ClassList {
  // `choose(label)` takes up a class to paint with.
  constructor(work, choose) {
    Object.assign(this, { work, choose });
    byId("class-cancel").onclick = byId("class-editor").oncancel = closeDialog;
  }

  show(chosen) {
    const { classes } = this.work.project;
    const labels = labelsInUse(classes);
    const list = byId("classes");
    fill(list, classes, () => labels.map((label, place) => this.#row(label, place + 1)));
    const shares = this.work.sheet.labels?.shares;
    labels.forEach((label, place) => {
      const button = list.children[place].firstChild;
      markChosen(button, "aria-pressed", label === chosen);
      button.lastChild.textContent = shares ? percent(shares[label]) : "";
    });
    const removed = [...classes.keys()].filter((label) => classes[label].removed);
    byId("removed").hidden = removed.length === 0;
    fill(byId("removed").lastChild, classes, () => removed.map((label) => this.#removedRow(label)));
    byId("chosen-name").textContent = classes[chosen]?.name ?? "";
    byId("chosen-colour").style.background = classes[chosen]?.color ?? "";
  }

  add() {
    const { classes } = this.work.project;
    this.#ask(newClass(classes), [], async ({ name, color }) => {
      const isSaved = await this.work.editClasses((latest) => latest.push({ name, color }));
      if (isSaved) this.choose(this.work.project.classes.length - 1);
      return isSaved;
    });
  }

  #edit(label) {
    const { classes } = this.work.project;
    const merges = labelsInUse(classes)
      .filter((other) => other !== label)
      .map((other) => new Option(`is merged into ${classes[other].name}`, other));
    const fates = [new Option("stays", "stay"), new Option("is removed", "remove"), ...merges];
    this.#ask(classes[label], fates, ({ name, color, fate }) => {
      const into = fate === "remove" ? null : Number(fate);
      const removal = fate === "stay" ? {} : { removed: true, into };
      return this.work.editClasses((latest) => Object.assign(latest[label], { name, color }, removal));
    });
  }

  // The dialog opens at once and takes all keys, so that typing a name can fire no shortcut.
  // It stays until `save` resolves to true.
  #ask({ name, color }, fates, save) {
    const [dialog, nameInput, colourInput, fate] = ["editor", "name", "colour", "fate"].map((part) =>
      byId(`class-${part}`));
    nameInput.value = name;
    colourInput.value = color;
    fate.replaceChildren(...fates);
    fate.parentElement.hidden = fates.length === 0;
    byId("class-error").textContent = "";
    dialog.onsubmit = async (event) => {
      event.preventDefault();
      if (byId("class-save").disabled) return;
      byId("class-save").disabled = true;
      if (await save({ name: nameInput.value, color: colourInput.value, fate: fate.value })) {
        closeDialog();
      } else {
        byId("class-error").textContent = this.work.outage ?? this.work.message;
        this.work.tell(null);
        nameInput.select();
      }
      byId("class-save").disabled = false;
    };
    dialog.showModal();
    nameInput.select();
  }

  #row(label, key) {
    const { name, color } = this.work.project.classes[label];
    const swatch = element("span", { className: "swatch" });
    swatch.style.background = color;
    const parts = [
      element("kbd", { className: key > 9 ? "absent" : "" }, key > 9 ? "" : key),
      swatch,
      element("span", { className: "name" }, name),
      element("span", { className: "share", title: "Its share of the result" }),
    ];
    const editing = { className: "edit", title: "Rename, recolour, merge or remove" };
    return element(
      "li",
      {},
      element("button", { className: "choose", onclick: () => this.choose(label) }, ...parts),
      element("button", { ...editing, onclick: () => this.#edit(label) }, "Edit"),
    );
  }

  #removedRow(label) {
    const { classes } = this.work.project;
    const { name, into } = classes[label];
    const note = element("small", {}, into === null ? "" : `merged into ${classes[into].name}`);
    const restore = () => this.work.editClasses((latest) => delete latest[label].removed);
    return element("li", {}, element("span", {}, name, note), element("button", { onclick: restore }, "Restore"));
  }
}

// The keys belong to the page again at once, and not to the button that opened the dialog.
function closeDialog() {
  byId("class-editor").close();
  document.activeElement.blur();
}

function newClass(classes) {
  const isFree = (key, value) => classes.every((each) => each[key] !== value);
  let number = classes.length + 1;
  while (!isFree("name", `class ${number}`)) number += 1;
  const random = Math.floor(Math.random() * 2 ** 24).toString(16).padStart(6, "0");
  const color = NEW_COLOURS.find((each) => isFree("color", each)) ?? `#${random}`;
  return { name: `class ${number}`, color };
}

function percent(share) {
  if (share === 0) return "0%";
  return share < 0.0005 ? "<0.1%" : `${(100 * share).toFixed(1)}%`;
}
