// Changes a part of the page without disturbing the reader.

/** Makes `old` like `fresh`, touching only what differs. */
function morph(old, fresh) {
  if (old.nodeName !== fresh.nodeName) return old.replaceWith(fresh);
  if (old.isEqualNode(fresh)) return;
  if (old.nodeType !== Node.ELEMENT_NODE) return void (old.nodeValue = fresh.nodeValue);
  for (const name of old.getAttributeNames()) if (!fresh.hasAttribute(name)) old.removeAttribute(name);
  for (const { name, value } of fresh.attributes) if (old.getAttribute(name) !== value) old.setAttribute(name, value);
  if (fresh.firstElementChild?.dataset.key) return morphRows(old, [...fresh.children]);
  const [had, wanted] = [[...old.childNodes], [...fresh.childNodes]];
  wanted.forEach((child, i) => (had[i] ? morph(had[i], child) : old.append(child)));
  had.slice(wanted.length).forEach((child) => child.remove());
}

/** A row with a data-key stays itself as others come and go, and so keeps the focus. */
function morphRows(body, rows) {
  const keys = new Set(rows.map((row) => row.dataset.key));
  for (const row of [...body.children]) if (!keys.has(row.dataset.key)) row.remove();
  const had = new Map([...body.children].map((row) => [row.dataset.key, row]));
  let next = body.firstElementChild;
  for (const row of rows) {
    const same = had.get(row.dataset.key);
    if (same === next) next = next.nextElementSibling;
    else body.insertBefore(same ?? row, next);
    if (same) morph(same, row);
  }
}

function swapParts(holder, html) {
  const { content } = Object.assign(document.createElement("template"), { innerHTML: html });
  for (const part of content.querySelectorAll("[data-part]")) {
    morph(holder.querySelector(`[data-part=${part.dataset.part}]`), part);
  }
}
