import { Client, IndexedDbStorage, ServiceError } from "../src/index.js";
import { choicesIn, outcomeFields, reportFields, reportIn, valuesIn } from "./fields.js";
const element = (id) => document.getElementById(id);
const offline = element("offline");
let status;
let rewardIndex = 0;
let events = 0;
function notify(words) {
    element("notices").prepend(Object.assign(document.createElement("li"), { textContent: words }));
}
function createClient() {
    return Client.fromLink(location.href, {
        storage: new IndexedDbStorage(),
        onNotice: ({ code, detail }) => {
            notify(code === "note" ? detail : `Set aside: ${detail}`);
        },
        now: () => new Date(status?.now ?? Date.now()),
        fetch: (...all) => (offline.checked ? Promise.reject(new Error("offline")) : fetch(...all)),
    });
}
async function catchUp(client) {
    try {
        const isFirst = !status;
        if (!offline.checked) {
            status = await client.status({ deadline: 3 });
            if (isFirst)
                buildForm(status);
            await client.flush();
            if (status.design.ahead_days)
                await client.fetchAhead().catch(showError);
        }
    }
    catch (error) {
        showError(error);
    }
    if (status) {
        const { day, days, now, timezone: timeZone } = status;
        const time = new Date(now).toLocaleTimeString([], { timeZone, timeStyle: "short" });
        element("standing").textContent = `Day ${day} of ${days}, ${time}. You are ${status.status}.`;
    }
    element("outbox").textContent = `Waiting to be sent: ${await client.waiting()}`;
}
function showError(error) {
    if (!(error instanceof ServiceError))
        throw error;
    if (error.code !== "no_answer")
        notify(error.detail);
}
function buildForm({ design }) {
    element("point").append(...choicesIn(design).map(({ label }, at) => new Option(label, `${at}`)));
    element("fields").append(...reportFields(design));
    element("ask").hidden = false;
}
async function ask(client) {
    if (!offline.checked)
        status = await client.status({ deadline: 1 }).catch(() => status);
    const choice = status && choicesIn(status.design)[Number(element("point").value)];
    if (!status || !choice)
        return;
    const result = await client.decide({
        timeOfDay: choice.timeOfDay,
        component: choice.component,
        at: new Date(Date.parse(status.now) + events++).toISOString(),
        report: reportIn(element("fields"), status.design),
        available: element("available").checked,
        deadline: 3,
        retry: !offline.checked,
    });
    Object.assign(element("screen"), { hidden: false, textContent: describeResult(result) });
    if (result.kind === "send")
        await client.delivered(result.index, "shown");
    element("reward").hidden = result.kind === "no_decision" || status.design.name === "miwaves";
    element("outcomes").replaceChildren(...outcomeFields(choice.points));
    if (result.kind !== "no_decision")
        rewardIndex = result.index;
}
function describeResult(result) {
    switch (result.kind) {
        case "send":
            return ["A message for you", result.message, ...Object.values(result.factors)]
                .filter(Boolean)
                .join(" · ");
        case "dont_send":
            return `No message (${result.reason.replaceAll("_", " ")}).`;
        case "no_decision":
            return `No decision, so no message (${result.detail}). The report is kept.`;
    }
}
async function sendOutcome(client) {
    const { "": reward, ...outcomes } = valuesIn(element("outcomes"));
    element("reward").hidden = true;
    await client.reward(rewardIndex, reward, outcomes);
}
try {
    const client = createClient();
    for (const [id, act] of Object.entries({ ask, reward: sendOutcome })) {
        element(id).addEventListener("submit", (event) => {
            event.preventDefault();
            void act(client).then(() => catchUp(client));
        });
    }
    offline.addEventListener("change", () => void catchUp(client));
    addEventListener("online", () => void catchUp(client));
    void catchUp(client);
}
catch (error) {
    element("standing").textContent = `Open this page by a participant's link: ${String(error)}.`;
}
addEventListener("hashchange", () => {
    location.reload();
});
