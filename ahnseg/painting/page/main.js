// Connects the controls and the keyboard to the work and its view.

import { newClass, showClasses, showPhotos } from "./lists.js";
import { followPointer } from "./pointer.js";
import { read } from "./server.js";
import { View } from "./view.js";
import { Work } from "./work.js";

const TOOLS = ["brush", "eraser", "pan"];
const ZOOM_STEP = 1.4;
const byId = (id) => document.getElementById(id);

const view = new View(byId("view"));
const brush = { tool: "brush", label: 0, size: 10, spaceHeld: false };
const work = new Work(await read("project"), render, tell);

function tell(message) {
  byId("notice-text").textContent = message;
  byId("notice").hidden = message === null;
}

function status() {
  const { photo } = work;
  if (work.accepting) return "Computing the mask at full size…";
  if (work.busy) return photo.loading ? "Opening…" : "Computing…";
  if (!photo.picture) return "This photo cannot be opened.";
  if (photo.state === "accepted") return "This is the accepted mask. Paint to change it.";
  if (!photo.overlay) return "Paint a short stroke of each class. The result appears once there are two.";
  if (photo.state === "changed") return "This differs from the accepted mask. Accept it to replace that.";
  return "Paint where the result is wrong. When it is right, accept it.";
}

function render() {
  const { photo, project } = work;
  const accepted = project.photos.filter((each) => each.state === "accepted").length;
  byId("progress").textContent = `${accepted} of ${project.photos.length} accepted`;
  byId("status").textContent = status();
  byId("status").classList.toggle("busy", work.busy);
  byId("undo").disabled = work.accepting || photo.strokes.length + photo.pending.length === 0;
  byId("redo").disabled = work.accepting || !photo.canRedo;
  byId("accept").disabled = work.busy || !photo.overlay || photo.state === "accepted";
  byId("withdraw").hidden = photo.state !== "accepted" && photo.state !== "changed";
  for (const tool of TOOLS) byId(tool).setAttribute("aria-pressed", tool === brush.tool);
  view.canvas.classList.toggle("panning", brush.tool === "pan" || brush.spaceHeld);
  showPhotos(byId("photos"), project.photos, photo.number, (number) => work.open(number));
  showClasses(byId("classes"), project.classes, brush.label, chooseClass, editClass);
  view.show(photo, project.classes);
  showPointedClass();
  if (location.hash !== `#${photo.number + 1}`) history.replaceState(null, "", `#${photo.number + 1}`);
}

function showPointedClass() {
  const pointed = view.pointedClass;
  byId("pointed").textContent = pointed ? `Result here: ${pointed.name}` : "";
  byId("pointed").hidden = !pointed;
}

function chooseTool(tool) {
  brush.tool = tool;
  render();
}

function chooseClass(label) {
  if (label >= work.project.classes.length) return;
  brush.label = label;
  chooseTool("brush");
}

function editClass(label, changes) {
  work.editClasses((classes) => Object.assign(classes[label], changes));
}

async function addClass() {
  if (!(await work.editClasses((classes) => classes.push(newClass(classes))))) return;
  chooseClass(work.project.classes.length - 1);
  const name = byId("classes").lastChild.lastChild;
  name.focus();
  name.select();
}

function setSize(size) {
  byId("size").value = size;
  brush.size = Number(byId("size").value);
  if (view.cursor) view.cursor.size = brush.size;
  view.redraw();
}

function setOpacity(opacity) {
  view.opacity = opacity;
  view.redraw();
}

const BUTTONS = {
  brush: () => chooseTool("brush"),
  eraser: () => chooseTool("eraser"),
  pan: () => chooseTool("pan"),
  undo: () => work.act("undo"),
  redo: () => work.act("redo"),
  accept: () => work.accept(),
  withdraw: () => work.act("withdraw"),
  fit: () => view.fit(),
  "zoom-in": () => view.zoomBy(ZOOM_STEP),
  "zoom-out": () => view.zoomBy(1 / ZOOM_STEP),
  "add-class": addClass,
  dismiss: () => tell(null),
  copy: () => navigator.clipboard.writeText(work.project.command).catch(selectCommand),
};
const BUTTON_KEYS = {
  b: "brush", e: "eraser", h: "pan", z: "undo", y: "redo", enter: "accept",
  0: "fit", "+": "zoom-in", "=": "zoom-in", "-": "zoom-out", n: "add-class",
};
const OTHER_KEYS = {
  "[": () => setSize(Math.floor(brush.size / 1.25)),
  "]": () => setSize(Math.ceil(brush.size * 1.25)),
  arrowleft: () => work.open(work.photo.number - 1),
  arrowright: () => work.open(work.photo.number + 1),
  o: () => setOpacity(view.opacity ? 0 : byId("opacity").value / 100),
  " ": () => holdSpace(true),
};

function selectCommand() {
  getSelection().selectAllChildren(byId("command"));
}

function holdSpace(held) {
  brush.spaceHeld = held;
  render();
}

function actionFor(event) {
  let key = event.key.toLowerCase();
  if (key === "z" && event.shiftKey) key = "y";
  const isCommand = (event.ctrlKey || event.metaKey) && !event.altKey;
  if (isCommand && key !== "z" && key !== "y") return null;
  if (event.altKey && key.startsWith("arrow")) return null;
  // A control that was reached with Tab keeps its own keys.
  if (event.target !== document.body && /^(enter| |arrow.*)$/.test(key)) return null;
  if (key === "enter" && event.repeat) return null;
  if (/^[1-9]$/.test(key)) return () => chooseClass(key - 1);
  if (key in BUTTON_KEYS) return () => byId(BUTTON_KEYS[key]).click();
  return OTHER_KEYS[key];
}

for (const [id, action] of Object.entries(BUTTONS)) byId(id).onclick = action;
byId("size").oninput = (event) => setSize(event.target.value);
byId("opacity").oninput = (event) => setOpacity(event.target.value / 100);
byId("command").textContent = work.project.command;
followPointer(view, brush, work);
view.canvas.addEventListener("pointermove", showPointedClass);
view.canvas.addEventListener("pointerleave", showPointedClass);

addEventListener("keydown", (event) => {
  const action = event.target.type === "text" || view.stroke ? null : actionFor(event);
  if (!action) return;
  event.preventDefault();
  action();
});
addEventListener("keyup", (event) => {
  if (event.key === " ") holdSpace(false);
});
// After a click, the keys belong to the page again, and not to what was clicked.
addEventListener("click", (event) => {
  if (event.detail) event.target.closest("button, [type=range]")?.blur();
});
addEventListener("blur", () => holdSpace(false));
addEventListener("focus", () => work.refresh());
addEventListener("beforeunload", (event) => {
  if (work.unsaved) event.preventDefault();
});

const photos = work.project.photos;
const inAddress = Number(location.hash.slice(1)) - 1;
const firstUnfinished = Math.max(photos.findIndex((each) => each.state !== "accepted"), 0);
work.open(photos[inAddress] ? inAddress : firstUnfinished);
