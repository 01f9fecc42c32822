/** The phone page of a rehearsal in which the service keeps the time: its texts, and replies. */

import type { Status } from "../src/index.js";
import type { components } from "../src/schema.js";
import { reportFields, valuesIn } from "./fields.js";

type Schemas = components["schemas"];

const REFRESH_MILLISECONDS = 3000;
const TEXTS_SHOWN = 50;
const link = new URLSearchParams(location.hash.slice(1));
const element = (id: string) => document.getElementById(id) as HTMLInputElement;
let replyId = newId(); // kept until the service has answered, so that a second press is a repeat
let shown = "";

/** Return a random id. `crypto.randomUUID` is lacking on a page that came by plain HTTP. */
function newId(): string {
  return crypto.getRandomValues(new Uint32Array(4)).join("-");
}

/** Call one of the participant's routes with the link's token, and throw any refusal. */
async function call<Answer>(route: string, body?: object): Promise<Answer> {
  const part = (name: string) => encodeURIComponent(link.get(name) ?? "");
  const participant = `/v1/studies/${part("study")}/participants/${part("participant")}`;
  const response = await fetch(`${link.get("service") ?? ""}${participant}/${route}`, {
    method: body ? "POST" : "GET",
    headers: { Authorization: `Bearer ${part("token")}`, "Content-Type": "application/json" },
    body: body && JSON.stringify(body),
  });
  const answer = (await response.json()) as Answer & { detail: string };
  if (!response.ok) throw new Error(answer.detail);
  return answer;
}

/** Show the participant's standing and their latest texts, and return that standing. */
async function refresh(): Promise<Status> {
  const status = await call<Status>("status");
  const { entries } = await call<Schemas["Conversation"]>(`conversation?limit=${TEXTS_SHOWN}`);
  const timeOf = (moment: string) =>
    new Date(moment).toLocaleString([], {
      timeZone: status.timezone,
      dateStyle: "medium",
      timeStyle: "short",
    });
  const standing = status.opted_out ? "You have opted out" : `You are ${status.status}`;
  element("clock").textContent =
    `Day ${status.day} of ${status.days}, ${timeOf(status.now)}. ${standing}.`;
  element("no-texts").hidden = entries.length > 0;
  // Left alone unless it has changed, or a screen reader would read it out again and again.
  if (JSON.stringify(entries) !== shown) {
    shown = JSON.stringify(entries);
    const items = entries.map(({ type, text, at }) => bubble(type, text ?? "", timeOf(at)));
    element("texts").replaceChildren(...items.reverse());
  }
  return status;
}

function bubble(className: string, words: string, time: string): HTMLElement {
  const item = Object.assign(document.createElement("li"), { className });
  item.append(
    Object.assign(document.createElement("p"), { className: "said", textContent: words }),
    Object.assign(document.createElement("small"), { textContent: time }),
  );
  return item;
}

/** Send what is typed as a reply, and return what the service made of it. */
async function reply(): Promise<string> {
  const text = element("words").value;
  const taken = await call<Schemas["Reply"]>("replies", { id: replyId, text });
  element("words").value = "";
  replyId = newId();
  if (taken.in_inbox) return "That answers no question, so it went to the staff's inbox.";
  if (taken.meaning === "answer") return `That answer gives the reward ${taken.reward ?? ""}.`;
  return taken.meaning === "opt_out" ? "You have opted out." : "You have opted in.";
}

/** Send the values in the form as the participant's latest state. */
async function sendState(): Promise<string> {
  const latest = { state: valuesIn(element("state-fields")), available: element("willing").checked };
  const { notes } = await call<Schemas["StateInForce"]>("state", latest);
  return ["The next decisions will use these values.", ...notes].join(" ");
}

function say(words: unknown): void {
  element("result").textContent = words instanceof Error ? words.message : String(words);
}

for (const [id, act] of Object.entries({ reply, state: sendState })) {
  element(id).addEventListener("submit", (event) => {
    event.preventDefault();
    act().then(say).then(refresh).catch(say);
  });
}
element("words").addEventListener("input", () => {
  replyId = newId();
});
addEventListener("hashchange", () => {
  location.reload();
});
if (link.has("token")) {
  refresh()
    .then(({ design }) => {
      element("state-fields").append(...reportFields(design));
      setInterval(() => void refresh().catch(say), REFRESH_MILLISECONDS);
    })
    .catch(say);
} else {
  element("clock").textContent = "Open this page by a participant's link.";
}
