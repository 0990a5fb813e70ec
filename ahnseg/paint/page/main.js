// Connects the controls and the keyboard to the work and its view.

import { ClassList, labelsInUse } from "./class_list.js";
import { byId } from "./elements.js";
import { shortcutOf } from "./keys.js";
import { followLookControls, lookFor } from "./look.js";
import { isAllDone, showPhotos, showSlices } from "./photo_list.js";
import { brushWidth, followPointer } from "./pointer.js";
import { read } from "./server.js";
import { View } from "./view.js";
import { Work } from "./work.js";

const TOOLS = ["brush", "plain", "eraser", "pan"];
const ZOOM_STEP = 1.4;

const work = new Work(await read("project"), render, lookFor);
const view = new View(byId("view"), render);
const classList = new ClassList(work, chooseClass);
const brush = { tool: "brush", label: 0, size: 10, spaceHeld: false };
let lastOpacity = view.opacity;

// "computing" until a preview is shown, "sharpening" until the visible part is final, then "ready".
function stage() {
  if (work.outage) return "stopped";
  if (work.busy) return "computing";
  return work.sheet.labels?.progress < 1 ? "sharpening" : "ready";
}

function status() {
  const { sheet } = work;
  if (work.outage) return "Painting is blocked until the server answers.";
  if (work.accepting) return "Storing the mask…";
  if (work.busy) return sheet.loading ? "Opening…" : "Computing…";
  if (!sheet.picture) return "This photo cannot be opened.";
  if (!sheet.labels) return "Paint a short stroke of each class. The result appears once there are two.";
  if (stage() === "sharpening") return `Filling in the full resolution… ${Math.floor(100 * sheet.labels.progress)}%`;
  if (sheet.state === "accepted" && isAllDone(work.project)) return "All photos are done. You can train a model now.";
  if (sheet.state === "accepted") return "This is the accepted mask. Paint to change it.";
  if (sheet.state === "changed") return "This differs from the accepted mask. Accept it to replace that.";
  return "Paint where the result is wrong. When it is right, accept it.";
}

function render() {
  const { sheet, project } = work;
  const labels = labelsInUse(project.classes);
  if (!work.unsaved && !labels.includes(brush.label)) [brush.label] = labels;
  view.show(sheet, project);
  showMessages();
  showButtons();
  showPhotos(project, sheet.photo, openPhoto);
  showSlices(sheet, openSlice);
  classList.show(brush.label);
  showPointedClass();
  const address = `#${sheet.photo + 1}${sheet.slice ? `/${sheet.slice + 1}` : ""}`;
  if (location.hash !== address) history.replaceState(null, "", address);
}

function showMessages() {
  const notice = work.outage ?? work.message;
  byId("notice-text").textContent = notice;
  byId("notice").hidden = notice === null;
  byId("dismiss").hidden = Boolean(work.outage);
  byId("status").textContent = status();
  byId("status").dataset.stage = stage();
  byId("status").classList.toggle("busy", stage() === "computing" || stage() === "sharpening");
  byId("saved").textContent = work.unsaved ? "Your last change is not saved yet." : "Every stroke is saved.";
}

function showButtons() {
  const { sheet, canChange } = work;
  const hasMask = sheet.state === "accepted" || sheet.state === "changed";
  byId("undo").disabled = !canChange || !(sheet.canUndo || sheet.pending.length);
  byId("redo").disabled = !canChange || !sheet.canRedo;
  byId("accept").disabled = stage() !== "ready" || !sheet.labels || sheet.state === "accepted";
  byId("withdraw").hidden = !hasMask;
  byId("withdraw").disabled = !canChange;
  byId("add-class").disabled = Boolean(work.outage);
  byId("clear").hidden = !sheet.state || sheet.state === "new";
  byId("size-shown").value = `${brushWidth(brush, view)} px`;
  for (const tool of TOOLS) byId(tool).setAttribute("aria-pressed", tool === brush.tool);
  byId("strokes").setAttribute("aria-pressed", view.showsStrokes);
  byId("doubt").setAttribute("aria-pressed", view.showsDoubt);
  view.canvas.classList.toggle("panning", brush.tool === "pan" || brush.spaceHeld);
  view.canvas.classList.toggle("blocked", Boolean(work.outage));
  if (view.cursor) view.cursor.size = brushWidth(brush, view);
}

function showPointedClass() {
  const pointed = view.pointedClass;
  byId("pointed").textContent = pointed ? `Result here: ${pointed.name}` : "";
  byId("pointed").hidden = !pointed;
}

// In a narrow window, the "photos" or the "classes" lie over the view while they are wanted.
function unfold(panel) {
  document.body.dataset.unfolded = panel === document.body.dataset.unfolded ? "" : panel;
  for (const each of ["photos", "classes"]) {
    byId(`show-${each}`).setAttribute("aria-pressed", each === document.body.dataset.unfolded);
  }
}

function openPhoto(photo) {
  unfold("");
  work.open(photo);
}

function openSlice(slice) {
  work.open(work.sheet.photo, slice);
}

function change(settings, changes) {
  Object.assign(settings, changes);
  render();
}

function chooseClass(label) {
  if (label === undefined) return;
  unfold("");
  change(brush, { label, tool: brush.tool === "plain" ? "plain" : "brush" });
}

function setSize(size) {
  byId("size").value = size;
  change(brush, { size: Number(byId("size").value) });
}

function setOpacity(opacity) {
  lastOpacity = opacity || view.opacity || lastOpacity;
  byId("opacity").value = 100 * opacity;
  change(view, { opacity });
}

function selectCommand() {
  getSelection().selectAllChildren(byId("command"));
}

const BUTTONS = {
  undo: () => work.act("undo"),
  redo: () => work.act("redo"),
  accept: () => work.accept(),
  withdraw: () => work.act("withdraw"),
  clear: () => work.act("clear"),
  fit: () => view.fit(),
  "zoom-in": () => view.zoomBy(ZOOM_STEP),
  "zoom-out": () => view.zoomBy(1 / ZOOM_STEP),
  "add-class": () => classList.add(),
  "show-photos": () => unfold("photos"),
  "show-classes": () => unfold("classes"),
  strokes: () => change(view, { showsStrokes: !view.showsStrokes }),
  doubt: () => change(view, { showsDoubt: !view.showsDoubt }),
  dismiss: () => work.tell(null),
  copy: () => navigator.clipboard.writeText(work.project.command).catch(selectCommand),
};
const BUTTON_KEYS = {
  b: "brush", p: "plain", e: "eraser", h: "pan", z: "undo", y: "redo", enter: "accept",
  0: "fit", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", n: "add-class", s: "strokes", d: "doubt",
};
const OTHER_KEYS = {
  "[": () => setSize(Math.floor(brush.size / 1.25)),
  "]": () => setSize(Math.ceil(brush.size * 1.25)),
  arrowleft: () => openPhoto(work.sheet.photo - 1),
  arrowright: () => openPhoto(work.sheet.photo + 1),
  arrowup: () => openSlice(work.sheet.slice - 1),
  arrowdown: () => openSlice(work.sheet.slice + 1),
  o: () => setOpacity(view.opacity ? 0 : lastOpacity),
  " ": () => change(brush, { spaceHeld: true }),
};

function actionFor(key) {
  if (/^[1-9]$/.test(key)) return () => chooseClass(labelsInUse(work.project.classes)[key - 1]);
  if (key in BUTTON_KEYS) return () => byId(BUTTON_KEYS[key]).click();
  return OTHER_KEYS[key];
}

for (const [id, action] of Object.entries(BUTTONS)) byId(id).onclick = action;
for (const tool of TOOLS) byId(tool).onclick = () => change(brush, { tool });
byId("size").oninput = (event) => setSize(event.target.value);
byId("opacity").oninput = (event) => setOpacity(event.target.value / 100);
byId("slice").oninput = (event) => openSlice(Number(event.target.value));
byId("command").textContent = work.project.command;
followLookControls(() => work.showLook());
followPointer(view, brush, work);
view.canvas.addEventListener("pointermove", showPointedClass);
view.canvas.addEventListener("pointerleave", showPointedClass);
view.canvas.addEventListener("pointerdown", () => {
  unfold("");
  document.activeElement.blur();
});

addEventListener("keydown", (event) => {
  const action = view.stroke ? null : actionFor(shortcutOf(event, view.canvas.matches(":hover")));
  if (!action) return;
  event.preventDefault();
  action();
});
addEventListener("keyup", (event) => {
  if (event.key !== " " || !brush.spaceHeld) return;
  event.preventDefault(); // or it would press the button that has the focus
  change(brush, { spaceHeld: false });
});
// After a click, the keys belong to the page again, and not to what was clicked.
addEventListener("click", (event) => {
  if (event.detail) event.target.closest("button, summary, [type=range]")?.blur();
});
addEventListener("blur", () => change(brush, { spaceHeld: false }));
addEventListener("focus", () => work.refresh());
addEventListener("beforeunload", (event) => {
  if (work.unsaved) event.preventDefault();
});

const { photos } = work.project;
const [photo, slice] = location.hash.slice(1).split("/").map((number) => number - 1);
const firstUnfinished = Math.max(photos.findIndex((each) => each.state !== "accepted"), 0);
if (photos[photo]) work.open(photo, slice > 0 ? slice : 0);
else work.open(firstUnfinished);

// For the browser's console, the tests and the benchmarks.
export { view, work };
