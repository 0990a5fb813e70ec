// The page of `ahnseg paint --points`. It shows one point at a time, and a key gives it its class.

import { change, read } from "./server.js";

const OPEN = -1, UNSURE = -2;
const KEYS = "123456789abcdefghijklmnopqrstuvwxyz", UNSURE_KEY = "0";
const byId = (id) => document.getElementById(id);

let state, index, picture;
// The close view shows this many pixels across.
let across = 41;
// No key counts until its point is shown, so none can go to the wrong one.
let isBusy = true;

function draw(canvas, pixelsAcross) {
  const { width, height } = canvas.getBoundingClientRect();
  [canvas.width, canvas.height] = [width, height].map((side) => side * devicePixelRatio);
  const pen = canvas.getContext("2d");
  const zoom = Math.min(canvas.width, canvas.height) / pixelsAcross, side = zoom * picture.width;
  pen.translate(canvas.width / 2, canvas.height / 2);
  pen.imageSmoothingEnabled = false;
  pen.drawImage(picture, -side / 2, -side / 2, side, side);
  // The marks leave the pixel itself free.
  const gap = zoom / 2 + 6 * devicePixelRatio, end = gap + 22 * devicePixelRatio;
  for (const [x, y] of [[1, 0], [-1, 0], [0, 1], [0, -1]]) {
    pen.moveTo(x * gap, y * gap);
    pen.lineTo(x * end, y * end);
  }
  if (zoom > 6) pen.rect(-zoom / 2 - 1, -zoom / 2 - 1, zoom + 2, zoom + 2);
  for (const [colour, line] of [["black", 3], ["yellow", 1]]) {
    [pen.strokeStyle, pen.lineWidth] = [colour, line * devicePixelRatio];
    pen.stroke();
  }
}

function render() {
  if (!picture) return;
  const total = state.answers.length, left = state.answers.filter((each) => each === OPEN).length;
  byId("place").textContent = `Point ${index + 1} of ${total}`;
  byId("status").textContent = left
    ? `Which class is the marked pixel? ${total - left} done, ${left} to go.`
    : "All are done. Press Ctrl-C in the terminal.";
  for (const button of byId("answers").children) {
    button.setAttribute("aria-pressed", Number(button.value) === state.answers[index]);
  }
  [byId("previous").disabled, byId("next").disabled] = [index === 0, index === total - 1];
  draw(byId("near"), across);
  draw(byId("far"), picture.width);
}

async function show(wanted) {
  const { bytes } = await read(`points/${wanted}`);
  [picture, index] = [await createImageBitmap(new Blob([bytes])), wanted];
}

async function work(job) {
  isBusy = true;
  byId("status").classList.add("busy");
  try {
    await job();
    byId("notice").hidden = true;
  } catch (error) {
    byId("notice-text").textContent = error.message;
    byId("notice").hidden = false;
  }
  render();
  byId("status").classList.remove("busy");
  isBusy = false;
}

function nextOpen(from) {
  const later = state.answers.indexOf(OPEN, from);
  return later >= 0 ? later : state.answers.indexOf(OPEN);
}

function answer(number) {
  if (isBusy || !picture) return;
  work(async () => {
    state = await change(`points/${index}`, number);
    if (nextOpen(index) >= 0) await show(nextOpen(index));
  });
}

function move(step) {
  if (!isBusy && picture && index + step in state.answers) work(() => show(index + step));
}

function zoom(factor) {
  across = Math.min(Math.max(across * factor, 9), 161);
  render();
}

const actions = {
  ArrowLeft: () => move(-1),
  Backspace: () => move(-1),
  ArrowRight: () => move(1),
  "+": () => zoom(1 / 1.5),
  "=": () => zoom(1 / 1.5),
  "-": () => zoom(1.5),
};

function addAnswer(name, number, key) {
  const button = document.createElement("button");
  button.value = number;
  button.append(name, " ");
  button.onclick = () => answer(number);
  if (key) {
    button.appendChild(document.createElement("kbd")).textContent = key;
    actions[key] = button.onclick;
  }
  byId("answers").append(button);
}

const buttons = { previous: "ArrowLeft", next: "ArrowRight", "zoom-in": "+", "zoom-out": "-" };
for (const [id, key] of Object.entries(buttons)) byId(id).onclick = actions[key];
addEventListener("resize", render);
addEventListener("keydown", (event) => {
  // A key that is held down would label points unseen.
  if (event.ctrlKey || event.metaKey || event.altKey || event.repeat) return;
  (actions[event.key] ?? actions[event.key.toLowerCase()])?.();
});

work(async () => {
  state = await read("points");
  state.classes.forEach((name, number) => addAnswer(name, number, KEYS[number]));
  addAnswer("Cannot tell", UNSURE, UNSURE_KEY);
  await show(Math.max(nextOpen(0), 0));
});
