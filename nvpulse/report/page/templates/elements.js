// Making elements, of HTML or SVG. Text goes in as text, and is never read as markup.

function add(parent, tag, attributes, text) {
  const space = tag === "svg" ? "http://www.w3.org/2000/svg" : parent.namespaceURI;
  const element = document.createElementNS(space, tag);
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text !== undefined) element.textContent = text;
  return parent.appendChild(element);
}

const addLabel = (svg, kind, x, y, text) => add(svg, "text", { class: kind, x, y }, text);
