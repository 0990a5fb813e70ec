// Connects the controls and the keyboard to the work and its view.

import { ClassList, labelsInUse } from "./class_list.js";
import { byId } from "./elements.js";
import { shortcutOf } from "./keys.js";
import { followLookControls, lookFor } from "./look.js";
import { ObjectTool } from "./object_tool.js";
import { isAllDone, showPhotos, showSlices } from "./photo_list.js";
import { brushWidth, cursorSize, followPointer } from "./pointer.js";
import { read } from "./server.js";
import { View } from "./view.js";
import { Work } from "./work.js";

const TOOLS = ["brush", "plain", "object", "eraser", "pan"];
const MODES = ["add", "subtract", "remove"];
const ZOOM_STEP = 1.4;

const work = new Work(await read("project"), render, lookFor);
const view = new View(byId("view"), render);
const classList = new ClassList(work, chooseClass);
const objectTool = new ObjectTool(work, view, render);
const brush = { tool: "brush", label: 0, size: 10, spaceHeld: false };
let lastOpacity = view.opacity;

// "computing" until a preview is shown, "sharpening" until the visible part is final, then "ready".
function stage() {
  if (work.outage) return "stopped";
  if (work.busy || objectTool.proposal?.isBusy) return "computing";
  return work.sheet.labels?.progress < 1 ? "sharpening" : "ready";
}

function status() {
  const { sheet } = work;
  if (work.outage) return "Painting is blocked until the server answers.";
  if (work.accepting) return "Storing the mask…";
  if (work.busy) return sheet.loading ? "Opening…" : "Computing…";
  if (!sheet.picture) return "This image cannot be opened.";
  if (brush.tool === "object" || objectTool.proposal) return objectStatus();
  if (!sheet.labels) return "Paint a short stroke of each class. The result appears once there are two.";
  if (stage() === "sharpening") return `Filling in the full resolution… ${Math.floor(100 * sheet.labels.progress)}%`;
  if (sheet.state === "accepted" && isAllDone(work.project)) return "All images are done. You can train a model now.";
  if (sheet.state === "accepted") return "This is the accepted mask. Paint to change it.";
  if (sheet.state === "changed") return "This differs from the accepted mask. Accept it to replace that.";
  return "Paint where the result is wrong. When it is right, accept it.";
}

function objectStatus() {
  const { sam, proposal, mode } = objectTool;
  if (mode === "remove") return "Click on an object to remove it.";
  if (sam.stage === "downloading") return `Downloading SAM 2, once… ${Math.floor(100 * sam.share)}% of 156 MB`;
  if (sam.stage === "failed") return "SAM 2 is not loaded. Choose Object to try again.";
  if (sam.stage !== "ready") return "Loading SAM 2…";
  if (proposal?.isBusy) return "Outlining…";
  if (proposal && !proposal.outline) return "No object was found there. Click again, or draw a box.";
  if (objectTool.isCoarse) return "For a finer outline, zoom in and click again.";
  if (proposal) return `Click where it is wrong, or keep it in the class “${work.project.classes[brush.label].name}”.`;
  if (!objectTool.isReady) return "Looking at this view…";
  if (work.sheet.labels?.preview.objects) return "Click on the next object. When all are outlined, accept the image.";
  return "Click on an object, or draw a box around it.";
}

function render() {
  const { sheet, project } = work;
  const labels = labelsInUse(project.classes);
  const merged = project.merge_table[brush.label];
  brush.label = labels.includes(merged) ? merged : labels[0];
  view.show(sheet, project);
  objectTool.follow(brush.tool === "object");
  Object.assign(view, { proposal: objectTool.proposal, label: brush.label });
  showObjectBar();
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
  byId("reading").textContent = work.sheet.image?.reading.join("\n") ?? "";
  const saved = objectTool.proposal ? "This outline is not kept yet." : "Every stroke is saved.";
  byId("saved").textContent = work.unsaved ? "Your last change is not saved yet." : saved;
}

function showObjectBar() {
  const { proposal, sam, mode } = objectTool;
  const count = work.sheet.labels?.preview.objects;
  byId("object-count").textContent = count ? `${count} ${count === 1 ? "object" : "objects"}` : "";
  byId("object-bar").hidden = brush.tool !== "object" && !proposal;
  byId("object-bar").dataset.ready = objectTool.isReady;
  for (const each of MODES) byId(`mode-${each}`).setAttribute("aria-pressed", each === mode);
  Object.assign(byId("download"), { hidden: sam.stage !== "downloading", value: sam.share ?? 0 });
  byId("cancel").disabled = !proposal;
  byId("keep").disabled = !work.canChange || !(proposal?.outline || proposal?.isBusy);
  byId("accept-key").textContent = byId("object-bar").hidden ? "Enter" : "⇧ Enter";
}

function showButtons() {
  const { sheet, canChange } = work;
  const hasMask = sheet.state === "accepted" || sheet.state === "changed";
  byId("undo").disabled = !canChange || !(sheet.canUndo || work.unsaved || objectTool.proposal);
  // A change that is on its way, such as an undo, may leave something to redo.
  byId("redo").disabled = !canChange || !(sheet.canRedo || work.unsaved) || Boolean(objectTool.proposal);
  const isFinished = stage() === "ready" && sheet.labels && !objectTool.proposal;
  byId("accept").disabled = !isFinished || sheet.state === "accepted";
  byId("withdraw").hidden = !hasMask;
  byId("withdraw").disabled = !canChange;
  byId("add-class").disabled = Boolean(work.outage);
  byId("clear").hidden = !sheet.state || sheet.state === "new";
  byId("size").disabled = brush.tool === "object";
  byId("size-shown").value = `${brushWidth(brush, view)} px`;
  for (const tool of TOOLS) byId(tool).setAttribute("aria-pressed", tool === brush.tool);
  byId("strokes").setAttribute("aria-pressed", view.showsStrokes);
  byId("doubt").setAttribute("aria-pressed", view.showsDoubt);
  view.canvas.classList.toggle("panning", brush.tool === "pan" || brush.spaceHeld);
  view.canvas.classList.toggle("blocked", Boolean(work.outage));
  if (view.cursor) view.cursor.size = cursorSize(brush, view);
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
  change(brush, { label, tool: ["plain", "object"].includes(brush.tool) ? brush.tool : "brush" });
}

function chooseTool(tool) {
  if (tool === "object") {
    // The first class is the background, unless the user chooses it once this tool is in hand.
    const [first, second] = labelsInUse(work.project.classes);
    if (brush.label === first && !objectTool.proposal && brush.tool !== "object") brush.label = second;
    objectTool.mode = "add";
    objectTool.load();
  } else if (tool !== "pan") {
    objectTool.proposal = null;
  }
  change(brush, { tool });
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
  undo: () => (objectTool.proposal ? objectTool.undo() : work.act("undo")),
  keep: () => objectTool.keep(brush.label),
  cancel: () => objectTool.cancel(),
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
  b: "brush", p: "plain", c: "object", e: "eraser", h: "pan", z: "undo", y: "redo",
  "shift+enter": "accept", escape: "cancel",
  0: "fit", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", n: "add-class", s: "strokes", d: "doubt",
};
const removePointed = () => view.cursor && objectTool.remove(view.toImage(view.cursor.x, view.cursor.y));
const OTHER_KEYS = {
  // With the Object tool, an Enter too many must not accept the image.
  enter: () => byId(byId("object-bar").hidden ? "accept" : "keep").click(),
  delete: removePointed,
  backspace: removePointed,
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
for (const tool of TOOLS) byId(tool).onclick = () => chooseTool(tool);
for (const mode of MODES) byId(`mode-${mode}`).onclick = () => change(objectTool, { mode });
byId("size").oninput = (event) => setSize(event.target.value);
byId("opacity").oninput = (event) => setOpacity(event.target.value / 100);
byId("slice").oninput = (event) => openSlice(Number(event.target.value));
byId("command").textContent = work.project.command;
followLookControls(() => work.showLook());
followPointer(view, brush, work, objectTool);
view.canvas.addEventListener("pointermove", showPointedClass);
view.canvas.addEventListener("pointerleave", showPointedClass);
view.canvas.addEventListener("pointerdown", () => {
  unfold("");
  document.activeElement.blur();
});

addEventListener("keydown", (event) => {
  const action = view.stroke || view.frame ? null : actionFor(shortcutOf(event, view.canvas.matches(":hover")));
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
export { objectTool, view, work };
