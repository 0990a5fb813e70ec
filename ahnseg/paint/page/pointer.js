// Turns the movements of a mouse, a pen or a finger into strokes, panning and zooming.

const MIDDLE_BUTTON = 1;
const RIGHT_BUTTON = 2;
const PEN_ERASER = 5;
const WIDEST_BRUSH = 5000;

// In the image's pixels. The `brush` has its `size` on the screen, the `tool` and the class's `label`.
export function brushWidth(brush, view) {
  return Math.min(Math.max(Math.round(brush.size / view.zoom), 1), WIDEST_BRUSH);
}

// Whether the box around any of its segments meets the image.
function touches({ size, points }, { width, height }) {
  const meets = (a, b, length) => Math.max(a, b) > -size / 2 && Math.min(a, b) < length + size / 2;
  return points.some(([x, y], number) => {
    const [nextX, nextY] = points[number + 1] ?? [x, y];
    return meets(x, nextX, width) && meets(y, nextY, height);
  });
}

export function followPointer(view, brush, work) {
  const canvas = view.canvas;
  let drag = null;

  function position(event) {
    const box = canvas.getBoundingClientRect();
    return [event.clientX - box.left, event.clientY - box.top];
  }

  function send(stroke) {
    if (work.sheet.image && touches(stroke, work.sheet.image)) work.paint(stroke);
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

  function finish(event) {
    if (event.pointerId !== drag?.pointer) return;
    if (view.stroke) send(view.stroke);
    view.stroke = drag = null;
    view.redraw();
  }

  canvas.addEventListener("pointerdown", (event) => {
    // A hand that rests on the screen must not disturb a pen's stroke.
    if (drag) return;
    canvas.setPointerCapture(event.pointerId);
    drag = { pointer: event.pointerId, from: position(event) };
    const panButton = event.button === MIDDLE_BUTTON || event.button === RIGHT_BUTTON;
    if (panButton || brush.spaceHeld || brush.tool === "pan") return;
    if (!work.canChange) return;
    view.stroke = {
      label: brush.tool === "eraser" || event.button === PEN_ERASER ? null : brush.label,
      size: brushWidth(brush, view),
      plain: brush.tool === "plain",
      points: [view.toImage(...position(event))],
    };
    view.redraw();
  });

  canvas.addEventListener("pointermove", (event) => {
    const [x, y] = position(event);
    view.cursor = brush.tool === "pan" ? null : { x, y, size: brushWidth(brush, view) };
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
