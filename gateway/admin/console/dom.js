// Building the page. A string only ever becomes a text node or an attribute's value, never markup.

export function h(tag, attributes, ...children) {
  const [name, ...classes] = tag.split(".");
  const element = document.createElement(name);
  if (attributes?.constructor !== Object) {
    children.unshift(attributes);
    attributes = {};
  }
  if (classes.length) element.className = classes.join(" ");
  for (const [key, value] of Object.entries(attributes)) {
    if (key.startsWith("on")) element[key] = value;
    else if (key === "style") element.style.cssText = value;
    else if (value === true) element.setAttribute(key, "");
    else if (value !== false && value != null) element.setAttribute(key, value);
  }
  return fill(element, children);
}

/** Replace an element's children. `false`, null and "" are left out, so that `condition && node` works. */
export function fill(element, ...children) {
  element.replaceChildren(...children.flat(Infinity).filter((child) => child || child === 0));
  return element;
}

/** Make one tree look like another by changing only what differs, which keeps focus and selected text. */
export function patch(current, next) {
  if (current.nodeName !== next.nodeName) return current.replaceWith(next);
  if (current.nodeType === Node.TEXT_NODE) {
    if (current.data !== next.data) current.data = next.data;
    return;
  }
  for (const name of new Set([...current.getAttributeNames(), ...next.getAttributeNames()])) {
    const value = next.getAttribute(name);
    if (value === current.getAttribute(name)) continue;
    if (value === null) current.removeAttribute(name);
    else if (name === "style") current.style.cssText = value;
    else current.setAttribute(name, value);
  }
  current.onclick = next.onclick;
  const [have, want] = [[...current.childNodes], [...next.childNodes]];
  want.forEach((child, index) => (have[index] ? patch(have[index], child) : current.append(child)));
  for (const extra of have.slice(want.length)) extra.remove();
}

export function form(className, submit, ...children) {
  const onsubmit = (event) => {
    event.preventDefault();
    submit(Object.fromEntries(new FormData(event.target)));
  };
  return h(`form.${className}`, { onsubmit, autocomplete: "off" }, children);
}
