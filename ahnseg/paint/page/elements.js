// Finding and making elements. Names are only ever set as text, never as markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

// A list is only made again when its `content` changes, so that a click or the focus is not lost.
export function fill(list, content, makeChildren) {
  const key = JSON.stringify(content);
  if (list.filledWith === key) return;
  list.filledWith = key;
  list.replaceChildren(...makeChildren());
}

export function markChosen(button, attribute, isChosen) {
  if (button.getAttribute(attribute) === String(isChosen)) return;
  button.setAttribute(attribute, isChosen);
  if (isChosen) button.scrollIntoView({ block: "nearest" });
}
