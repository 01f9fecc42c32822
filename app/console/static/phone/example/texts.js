import { reportFields, valuesIn } from "./fields.js";
const REFRESH_MILLISECONDS = 3000;
const TEXTS_SHOWN = 50;
const link = new URLSearchParams(location.hash.slice(1));
const element = (id) => document.getElementById(id);
let replyId = newId();
let shown = "";
function newId() {
    return crypto.getRandomValues(new Uint32Array(4)).join("-");
}
async function call(route, body) {
    const part = (name) => encodeURIComponent(link.get(name) ?? "");
    const participant = `/v1/studies/${part("study")}/participants/${part("participant")}`;
    const response = await fetch(`${link.get("service") ?? ""}${participant}/${route}`, {
        method: body ? "POST" : "GET",
        headers: { Authorization: `Bearer ${part("token")}`, "Content-Type": "application/json" },
        body: body && JSON.stringify(body),
    });
    const answer = (await response.json());
    if (!response.ok)
        throw new Error(answer.detail);
    return answer;
}
async function refresh() {
    const status = await call("status");
    const { entries } = await call(`conversation?limit=${TEXTS_SHOWN}`);
    const timeOf = (moment) => new Date(moment).toLocaleString([], {
        timeZone: status.timezone,
        dateStyle: "medium",
        timeStyle: "short",
    });
    const standing = status.opted_out ? "You have opted out" : `You are ${status.status}`;
    element("clock").textContent =
        `Day ${status.day} of ${status.days}, ${timeOf(status.now)}. ${standing}.`;
    element("no-texts").hidden = entries.length > 0;
    if (JSON.stringify(entries) !== shown) {
        shown = JSON.stringify(entries);
        const items = entries.map(({ type, text, at }) => bubble(type, text ?? "", timeOf(at)));
        element("texts").replaceChildren(...items.reverse());
    }
    return status;
}
function bubble(className, words, time) {
    const item = Object.assign(document.createElement("li"), { className });
    item.append(Object.assign(document.createElement("p"), { className: "said", textContent: words }), Object.assign(document.createElement("small"), { textContent: time }));
    return item;
}
async function reply() {
    const text = element("words").value;
    const taken = await call("replies", { id: replyId, text });
    element("words").value = "";
    replyId = newId();
    if (taken.in_inbox)
        return "That answers no question, so it went to the staff's inbox.";
    if (taken.meaning === "answer")
        return `That answer gives the reward ${taken.reward ?? ""}.`;
    return taken.meaning === "opt_out" ? "You have opted out." : "You have opted in.";
}
async function sendState() {
    const latest = { state: valuesIn(element("state-fields")), available: element("willing").checked };
    const { notes } = await call("state", latest);
    return ["The next decisions will use these values.", ...notes].join(" ");
}
function say(words) {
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
}
else {
    element("clock").textContent = "Open this page by a participant's link.";
}
