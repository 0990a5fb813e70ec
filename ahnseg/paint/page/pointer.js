// Turns the movements of a mouse, a pen or a finger into strokes, clicks, panning and zooming.

const MIDDLE_BUTTON = 1;
const RIGHT_BUTTON = 2;
const PEN_ERASER = 5;
const WIDEST_BRUSH = 5000;
// A pointer that moves less than this, in pixels of the screen, has clicked.
const CLICK_REACH = { mouse: 5, pen: 8, touch: 12 };

// In the image's pixels. The `brush` has its `size` on the screen, the `tool` and the class's `label`.
export function brushWidth(brush, view) {
  return Math.min(Math.max(Math.round(brush.size / view.zoom), 1), WIDEST_BRUSH);
}

// The size of the circle that follows the pointer. A tool that is no brush has none.
export function cursorSize(brush, view) {
  return brush.tool === "pan" || brush.tool === "object" ? 0 : brushWidth(brush, view);
}

// Whether the box around any of its segments meets the image.
function touches({ size, points }, { width, height }) {
  const meets = (a, b, length) => Math.max(a, b) > -size / 2 && Math.min(a, b) < length + size / 2;
  return points.some(([x, y], number) => {
    const [nextX, nextY] = points[number + 1] ?? [x, y];
    return meets(x, nextX, width) && meets(y, nextY, height);
  });
}

export function followPointer(view, brush, work, objectTool) {
  const canvas = view.canvas;
  // What the pointer that is down does. Its `kind` is "stroke", "object" or "pan".
  let drag = null;
  // Once a pen has been used, fingers only move the view, so that a resting hand paints nothing.
  let hasPen = false;

  function position(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  function kindOf({ button, pointerType }) {
    const isPanning = button === MIDDLE_BUTTON || button === RIGHT_BUTTON || brush.spaceHeld || brush.tool === "pan";
    if (isPanning || !work.canChange || (hasPen && pointerType === "touch")) return "pan";
    return brush.tool === "object" ? "object" : "stroke";
  }

  function begin(event) {
    const { pointerId, pointerType, button } = event;
    const start = position(event);
    drag = { kind: kindOf(event), pointerType, button, start, sheet: work.sheet, places: new Map([[pointerId, start]]) };
    drag.corner = view.toImage(...start);
    if (drag.kind !== "stroke") return;
    view.stroke = {
      label: brush.tool === "eraser" || button === PEN_ERASER ? null : brush.label,
      size: brushWidth(brush, view),
      plain: brush.tool === "plain",
      points: [drag.corner],
    };
  }

  function drop() {
    view.stroke = view.frame = drag = null;
    view.redraw();
  }

  function send(stroke) {
    if (drag.sheet === work.sheet && touches(stroke, work.sheet.image)) work.paint(stroke);
  }

  function extend(event) {
    const point = view.toImage(...position(event));
    const { points } = view.stroke;
    const [x, y] = points.at(-1);
    if (Math.hypot(point[0] - x, point[1] - y) * view.zoom < 1.5) return;
    points.push(point);
    if (points.length === work.project.mostPoints) {
      send(view.stroke);
      view.stroke = { ...view.stroke, points: [point] };
    }
  }

  // One pointer pans. Two fingers also zoom.
  function moveView(event) {
    const before = spanOf(drag.places);
    drag.places.set(event.pointerId, position(event));
    const { x, y, length } = spanOf(drag.places);
    view.panBy(x - before.x, y - before.y);
    if (length && before.length) view.zoomBy(length / before.length, x, y);
  }

  function finishObject(event) {
    const isOutside = event.shiftKey || event.altKey || drag.button === RIGHT_BUTTON || drag.button === PEN_ERASER;
    if (view.frame) objectTool.frame(...view.frame);
    else if (!drag.hasMoved) objectTool.click(drag.corner, isOutside);
  }

  canvas.addEventListener("pointerdown", (event) => {
    // A browser would drag a selection, and cancel the stroke.
    getSelection().removeAllRanges();
    hasPen ||= event.pointerType === "pen";
    if (event.pointerType === "pen" && drag?.pointerType === "touch") drop();
    if (!drag) {
      begin(event);
    } else if (event.pointerType === "touch" && drag.pointerType === "touch" && drag.places.size === 1) {
      // The first finger was the start of a pinch, and not a stroke.
      drag.places.set(event.pointerId, position(event));
      [drag.kind, view.stroke, view.frame] = ["pan", null, null];
    }
    canvas.setPointerCapture(event.pointerId);
    view.redraw();
  });

  canvas.addEventListener("pointermove", (event) => {
    const [x, y] = position(event);
    view.cursor = { x, y, size: cursorSize(brush, view) };
    if (drag?.places.has(event.pointerId)) {
      drag.hasMoved ||= Math.hypot(x - drag.start[0], y - drag.start[1]) > (CLICK_REACH[drag.pointerType] ?? 5);
      if (drag.kind === "pan") moveView(event);
      if (drag.kind === "stroke") [...(event.getCoalescedEvents?.() ?? []), event].forEach(extend);
      if (drag.kind === "object" && drag.hasMoved) view.frame = [drag.corner, view.toImage(x, y)];
      drag.places.set(event.pointerId, [x, y]);
    }
    view.redraw();
  });

  canvas.addEventListener("pointerup", (event) => {
    if (!drag?.places.has(event.pointerId)) return;
    const isForObject = drag.kind === "object" || (drag.button === RIGHT_BUTTON && brush.tool === "object");
    if (drag.kind === "stroke") send(view.stroke);
    else if (isForObject && drag.sheet === work.sheet && work.canChange) finishObject(event);
    drop();
  });

  canvas.addEventListener("pointercancel", (event) => {
    if (drag?.places.has(event.pointerId)) drop();
  });
  canvas.addEventListener("dragstart", (event) => event.preventDefault());
  canvas.addEventListener("pointerleave", () => {
    view.cursor = null;
    view.redraw();
  });
  canvas.addEventListener("contextmenu", (event) => event.preventDefault());
  canvas.addEventListener("wheel", (event) => {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    view.zoomBy(Math.exp(-pixels / (event.ctrlKey ? 100 : 500)), ...position(event));
  }, { passive: false });
}

// The middle of one or two places, and the distance between them.
function spanOf(places) {
  const [[x, y], [otherX, otherY] = [x, y]] = places.values();
  return { x: (x + otherX) / 2, y: (y + otherY) / 2, length: Math.hypot(x - otherX, y - otherY) };
}
