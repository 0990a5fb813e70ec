// The lists of photos and of classes. Names are only ever set as text, never as markup.

const STATE_HINTS = {
  new: "No strokes yet",
  painted: "Its strokes will be trained on",
  accepted: "Its mask will be trained on",
  changed: "Painted since its mask was accepted; accept it again",
};
const NEW_COLOURS = [
  "#2ecc71", "#e91e8c", "#ffe119", "#9b59ff", "#17d4e0", "#e6342a",
  "#a8e632", "#9a6324", "#ffb3d9", "#0a7d6c", "#f5f5f5", "#1a237e",
];

function element(tag, properties, ...children) {
  const made = Object.assign(document.createElement(tag), properties);
  made.append(...children);
  return made;
}

export function showPhotos(list, photos, current, open) {
  for (let number = list.children.length; number < photos.length; number += 1) {
    const name = element("span", { className: "name", textContent: photos[number].name });
    const properties = { title: photos[number].name, onclick: () => open(number) };
    list.append(element("li", {}, element("button", properties, name, element("span", {}))));
  }
  photos.forEach(({ state }, number) => {
    const button = list.children[number].firstChild;
    if (button.lastChild.textContent !== state) {
      const shown = { textContent: state, className: `state ${state}`, title: STATE_HINTS[state] };
      Object.assign(button.lastChild, shown);
    }
    markChosen(button, "aria-current", number === current);
  });
}

// `choose(label)` takes up a class. `edit(label, changes)` renames or recolours one.
export function showClasses(list, classes, chosen, choose, edit) {
  for (let label = list.children.length; label < classes.length; label += 1) {
    list.append(classRow(label, choose, edit));
  }
  classes.forEach(({ name, color }, label) => {
    const row = list.children[label];
    const [button, colourInput, nameInput] = row.children;
    row.classList.toggle("chosen", label === chosen);
    markChosen(button, "aria-pressed", label === chosen);
    if (colourInput !== document.activeElement) colourInput.value = color;
    if (nameInput !== document.activeElement) nameInput.value = name;
  });
}

export function newClass(classes) {
  const isFree = (key, value) => classes.every((each) => each[key] !== value);
  let number = classes.length + 1;
  while (!isFree("name", `class ${number}`)) number += 1;
  const random = Math.floor(Math.random() * 2 ** 24).toString(16).padStart(6, "0");
  const color = NEW_COLOURS.find((each) => isFree("color", each)) ?? `#${random}`;
  return { name: `class ${number}`, color };
}

function classRow(label, choose, edit) {
  const button = element("button", { textContent: label + 1, title: "Paint with this class" });
  const colour = element("input", { type: "color", title: "Change the colour" });
  const name = element("input", { type: "text", title: "Rename", maxLength: 200 });
  colour.onchange = () => {
    edit(label, { color: colour.value });
    colour.blur();
  };
  name.onchange = () => edit(label, { name: name.value });
  name.onkeydown = (event) => {
    if (event.key === "Enter" || event.key === "Escape") name.blur();
  };
  return element("li", { onclick: () => choose(label) }, button, colour, name);
}

function markChosen(button, attribute, isChosen) {
  if (button.getAttribute(attribute) === String(isChosen)) return;
  button.setAttribute(attribute, isChosen);
  if (isChosen) button.scrollIntoView({ block: "nearest" });
}
