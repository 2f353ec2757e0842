// Conveniences. Every page works without them.

const FOLLOW_MILLISECONDS = 2000;
const MAX_FOLLOWED_ENTRIES = 1000;

// Empty fields stay out of the URL.
addEventListener("formdata", ({ formData }) => {
  for (const [key, value] of [...formData]) if (value === "") formData.delete(key);
});

const openMenus = () => document.querySelectorAll(".menu[open]");

addEventListener("click", ({ target }) => {
  for (const menu of openMenus()) menu.open = menu.contains(target);
});

addEventListener("keydown", (event) => {
  const search = document.querySelector(".search input");
  if (event.key === "/" && search && !event.target.matches("input, select")) {
    event.preventDefault();
    search.select();
  } else if (event.key === "Escape") {
    for (const menu of openMenus()) {
      menu.open = false;
      menu.querySelector("summary").focus();
    }
  }
});

for (const point of document.querySelectorAll(".point")) {
  const [text, button, calendar] = point.querySelectorAll("input, button");
  button.hidden = !calendar.showPicker;
  button.addEventListener("click", () => {
    calendar.value = /^\d{4}-\d\d-\d\d/.exec(text.value)?.[0] ?? "";
    calendar.showPicker();
  });
  calendar.addEventListener("change", () => {
    text.value = calendar.value;
    if (point.closest(".time")) text.form.requestSubmit();
  });
}

// Ask for the entries after the last one shown. Any node can answer, and each answer checks the token.
async function catchUp(timeline) {
  const url = new URL(timeline.dataset.follow, location);
  url.searchParams.set("after", timeline.dataset.position);
  const response = await fetch(url);
  if (!response.ok) throw new Error(response.statusText);
  const news = new DOMParser().parseFromString(await response.text(), "text/html").querySelector("#timeline");
  const list = timeline.querySelector(".entries");
  // The session has ended, or there is more than one answer or one page should hold.
  if (!news || news.querySelector("[rel=next]") || list.children.length > MAX_FOLLOWED_ENTRIES) {
    return location.reload();
  }
  timeline.dataset.position = news.dataset.position;
  const entries = news.querySelectorAll(".entries > li");
  if (entries.length === 0) return;
  for (const entry of entries) entry.classList.add("new");
  list.prepend(...entries);
  timeline.querySelector(".empty")?.remove();
  timeline.querySelector("[role=status]").textContent = `New entries: ${entries.length}`;
  document.querySelector("footer").hidden = true;
}

async function follow(timeline) {
  const button = timeline.querySelector(".live");
  const show = (state) => {
    button.dataset.state = state;
    button.textContent = { on: "Following live", off: "Paused", lost: "Reconnecting…" }[state];
  };
  const paused = () => button.dataset.state === "off";
  button.addEventListener("click", () => show(paused() ? "on" : "off"));
  button.hidden = false;
  show("on");
  for (;;) {
    await new Promise((wake) => setTimeout(wake, FOLLOW_MILLISECONDS));
    if (paused() || document.hidden) continue;
    const state = await catchUp(timeline).then(() => "on", () => "lost");
    if (!paused()) show(state);
  }
}

document.querySelectorAll("[data-follow]").forEach(follow);
