// Turns the movements of a mouse, a pen or a finger into strokes, panning and zooming.

const MIDDLE_BUTTON = 1;
const RIGHT_BUTTON = 2;
const PEN_ERASER = 5;
const WIDEST_BRUSH = 5000;

// `brush` has the `tool`, the class's `label` and the `size` on the screen.
export function followPointer(view, brush, work) {
  const canvas = view.canvas;
  let drag = null;

  function position(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  function extend(event) {
    const point = view.toPhoto(...position(event));
    const { points } = view.stroke;
    const [x, y] = points.at(-1);
    if (Math.hypot(point[0] - x, point[1] - y) * view.zoom < 1.5) return;
    points.push(point);
    if (points.length === work.project.mostPoints) {
      work.paint(view.stroke);
      view.stroke = { ...view.stroke, points: [point] };
    }
  }

  function finish(event) {
    if (event.pointerId !== drag?.pointer) return;
    if (view.stroke) work.paint(view.stroke);
    view.stroke = drag = null;
  }

  canvas.addEventListener("pointerdown", (event) => {
    // A hand that rests on the screen must not disturb a pen's stroke.
    if (drag || !work.photo.picture || work.accepting) return;
    canvas.setPointerCapture(event.pointerId);
    drag = { pointer: event.pointerId, from: position(event) };
    const panButton = event.button === MIDDLE_BUTTON || event.button === RIGHT_BUTTON;
    if (panButton || brush.spaceHeld || brush.tool === "pan") return;
    view.stroke = {
      label: brush.tool === "eraser" || event.button === PEN_ERASER ? null : brush.label,
      size: Math.min(Math.max(Math.round(brush.size / view.zoom), 1), WIDEST_BRUSH),
      points: [view.toPhoto(...position(event))],
    };
    view.redraw();
  });

  canvas.addEventListener("pointermove", (event) => {
    const [x, y] = position(event);
    view.cursor = brush.tool === "pan" ? null : { x, y, size: brush.size };
    if (event.pointerId === drag?.pointer) {
      if (view.stroke) {
        const between = event.getCoalescedEvents?.() ?? [];
        [...between, event].forEach(extend);
      } else {
        view.panBy(x - drag.from[0], y - drag.from[1]);
        drag.from = [x, y];
      }
    }
    view.redraw();
  });

  canvas.addEventListener("pointerup", finish);
  canvas.addEventListener("pointercancel", finish);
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
