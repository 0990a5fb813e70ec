// The Object tool: it has the view embedded, and asks for an outline after each click.

import * as server from "./server.js";

const POLL_MILLISECONDS = 200;
// The view is embedded once it has been still for so long.
const STILL_MILLISECONDS = 300;
// An embedded view serves for any part of it that has at least this share of its area.
const LEAST_SHARE = 0.5;
// SAM's outlines are coarse if an object spans less than this share of the view.
const SMALL = 0.04;

export class ObjectTool {
  // What a click does: "add", "subtract" or "remove".
  mode = "add";
  // The `stage` of loading SAM, with any `share` that is downloaded.
  sam = { stage: "unused" };
  // The object in the making: its `sheet`, `points`, any `box`, and the latest `outline`.
  proposal = null;
  #embedded = null;
  #loading = null;
  #timer = null;
  #lastSeen = null;
  #isEmbedding = false;

  constructor(work, view, changed) {
    Object.assign(this, { work, view, changed });
  }

  // Whether a click would be answered at once.
  get isReady() {
    return this.sam.stage === "ready" && Boolean(this.#embedded?.isDone) && this.#wanted() === this.#embedded;
  }

  get isCoarse() {
    const { outline, seen } = this.proposal ?? {};
    if (!outline) return false;
    const [across, down] = [seen.right - seen.left, seen.bottom - seen.top];
    return Math.max(across, down) > 200 && Math.max(outline.box[2] / across, outline.box[3] / down) < SMALL;
  }

  // Loads SAM, unless that is done or under way. It resolves to whether it can be used.
  load() {
    this.#loading ??= this.#load().then((isLoaded) => {
      if (!isLoaded) this.#loading = null;
      return isLoaded;
    });
    return this.#loading;
  }

  // Call it after every change. While the tool `isChosen`, the view is embedded ahead of a click.
  follow(isChosen) {
    if (this.proposal && this.proposal.sheet !== this.work.sheet) this.proposal = null;
    const isDue = isChosen && this.sam.stage === "ready" && this.work.canChange && !this.#isEmbedding;
    const wanted = isDue && this.#wanted();
    const seen = wanted && wanted !== this.#embedded ? JSON.stringify(wanted.query) + wanted.key : null;
    if (seen === this.#lastSeen) return;
    this.#lastSeen = seen;
    clearTimeout(this.#timer);
    if (seen) this.#timer = setTimeout(() => this.#embed(), STILL_MILLISECONDS);
  }

  // `isOutside` is for a click with Shift, the right button or a pen's eraser.
  click([x, y], isOutside) {
    const { width, height } = this.work.sheet.image;
    if (x < 0 || y < 0 || x >= width || y >= height) return;
    if (this.mode === "remove") return this.remove([x, y]);
    const isInside = !isOutside && this.mode === "add";
    if (!this.proposal && !isInside) return this.work.tell("First click inside an object, or draw a box around it.");
    this.proposal ??= { sheet: this.work.sheet, points: [] };
    if (this.proposal.points.length < this.work.project.mostClicks) {
      this.proposal.points.push([x, y, Number(isInside)]);
      this.#ask(this.proposal);
    } else {
      this.work.tell("This object has all the clicks that it can take. Keep it, and mend it with Plain.");
    }
  }

  // A box starts a new object.
  frame([x, y], [otherX, otherY]) {
    const { width, height } = this.work.sheet.image;
    const [left, right] = [Math.max(Math.min(x, otherX), 0), Math.min(Math.max(x, otherX), width)];
    const [top, bottom] = [Math.max(Math.min(y, otherY), 0), Math.min(Math.max(y, otherY), height)];
    if (left >= right || top >= bottom || this.mode === "remove") return;
    this.proposal = { sheet: this.work.sheet, points: [], box: [left, top, right, bottom] };
    this.#ask(this.proposal);
  }

  remove(point) {
    const [x, y] = point.map(Math.floor);
    if (this.work.canChange && this.work.sheet.labels?.hasObjectAt(x, y)) this.work.paint({ remove: [x, y] });
  }

  // Takes the last click back.
  undo() {
    const { points, box } = this.proposal;
    if (points.pop() && (points.length || box)) this.#ask(this.proposal);
    else this.cancel();
  }

  cancel() {
    this.proposal = null;
    if (this.mode === "subtract") this.mode = "add";
    this.changed();
  }

  // The next click starts a new object, even if this one's last click is not answered yet.
  keep(label) {
    const { proposal } = this;
    const outlined = Promise.resolve(proposal.answer).then(() => proposal.outline && { ...proposal.outline, label });
    this.work.paint(proposal.isBusy ? outlined : { ...proposal.outline, label });
    this.cancel();
  }

  async #load() {
    try {
      this.sam = await server.change("sam", {});
      while (!["ready", "failed"].includes(this.sam.stage)) {
        this.changed();
        await new Promise((resolve) => setTimeout(resolve, POLL_MILLISECONDS));
        this.sam = await server.read("sam");
      }
    } catch (error) {
      this.sam = { stage: "failed", error: error.message };
    }
    if (this.sam.error) this.work.tell(`The Object tool cannot be used, but the brushes can. ${this.sam.error}`);
    this.changed();
    return this.sam.stage === "ready";
  }

  async #embed() {
    const wanted = this.#wanted();
    if (!wanted) return;
    [this.#embedded, this.#isEmbedding] = [wanted, true];
    // If this fails, the first click says why.
    await server.read(server.sheetPath(this.work.sheet, "/embed", wanted.query)).catch(() => {});
    [wanted.isDone, this.#isEmbedding] = [true, false];
    this.changed();
  }

  // One request is under way for an object at a time. A click meanwhile calls for another.
  #ask(proposal) {
    proposal.seen = this.#embedded = this.#wanted() ?? this.#embedded;
    proposal.needsOutline = true;
    if (!proposal.isBusy) proposal.answer = this.#fetchOutlines(proposal);
    this.work.tell(null);
  }

  async #fetchOutlines(proposal) {
    proposal.isBusy = true;
    try {
      while (proposal.needsOutline && (await this.load())) {
        const { sheet, seen, points, box } = proposal;
        proposal.needsOutline = false;
        const path = server.sheetPath(sheet, "/outline", seen.query);
        proposal.outline = (await server.change(path, { points, box })).outline;
        seen.isDone = true;
      }
    } catch (error) {
      proposal.outline = null;
      this.work.tell(error.message);
    }
    if (this.sam.stage === "failed" && proposal === this.proposal) this.proposal = null;
    proposal.isBusy = false;
    this.changed();
  }

  // The box that SAM should see: what is in view, and all of the object so far.
  #wanted() {
    const { image, look, photo, slice } = this.work.sheet;
    if (!image || !look) return null;
    const { points = [], box = [], outline } = this.proposal ?? {};
    const visible = this.view.visibleBox();
    const corners = [[visible.left, visible.top], [visible.right, visible.bottom], ...points];
    if (box.length) corners.push(box.slice(0, 2), box.slice(2));
    if (outline) corners.push(outline.box, [0, 1].map((axis) => outline.box[axis] + outline.box[axis + 2]));
    const [[left, right], [top, bottom]] = [image.width, image.height].map((length, axis) => {
      const along = corners.map((corner) => corner[axis]);
      return [Math.max(Math.floor(Math.min(...along)), 0), Math.min(Math.ceil(Math.max(...along)), length)];
    });
    if (left >= right || top >= bottom) return null;
    const wanted = { left, top, right, bottom, key: JSON.stringify([photo, slice, image.edition, look]) };
    return serves(this.#embedded, wanted) ? this.#embedded : { ...wanted, query: { ...look, left, top, right, bottom } };
  }
}

function serves(embedded, wanted) {
  if (embedded?.key !== wanted.key) return false;
  const area = ({ left, top, right, bottom }) => (right - left) * (bottom - top);
  const starts = embedded.left <= wanted.left && embedded.top <= wanted.top;
  const ends = embedded.right >= wanted.right && embedded.bottom >= wanted.bottom;
  return starts && ends && area(wanted) >= LEAST_SHARE * area(embedded);
}
