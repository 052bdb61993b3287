// Keeps a live page current. Every page works without it.
"use strict";

// Only what differs is replaced, so that focus, typed text and opened sections stay.
function update(shown, fresh) {
  const [old, now] = [[...shown.childNodes], [...fresh.childNodes]];
  const byId = new Map(old.filter((node) => node.id).map((node) => [node.id, node]));
  const unnamed = old.filter((node) => !node.id);
  const kept = now.map((node) => {
    const twin = node.id ? byId.get(node.id) : unnamed.shift();
    if (!twin || twin.nodeName !== node.nodeName) return node;
    if (twin.nodeType !== Node.ELEMENT_NODE) {
      if (twin.nodeValue !== node.nodeValue) twin.nodeValue = node.nodeValue;
    } else if (!twin.isEqualNode(node)) {
      for (const { name } of [...twin.attributes]) if (name !== "open" && !node.hasAttribute(name)) twin.removeAttribute(name);
      for (const { name, value } of node.attributes) if (name !== "open") twin.setAttribute(name, value);
      update(twin, node);
    }
    return twin;
  });
  for (const node of old) if (!kept.includes(node)) node.remove();
  kept.forEach((node, at) => shown.childNodes[at] === node || shown.insertBefore(node, shown.childNodes[at] ?? null));
}

async function follow() {
  while (document.querySelector("[data-live]")) {
    await new Promise((resolve) => setTimeout(resolve, document.hidden ? 3000 : 400));
    try {
      const response = await fetch(location.href, { headers: { accept: "text/html" } });
      const fresh = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("main");
      if (fresh) update(document.querySelector("main"), fresh);
      document.body.classList.remove("offline");
    } catch {
      document.body.classList.add("offline");
    }
  }
}

document.querySelector("textarea")?.addEventListener("keydown", (event) => {
  if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) event.target.form.requestSubmit();
});
follow();
