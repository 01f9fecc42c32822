import { Client, IndexedDbStorage, ServiceError } from "../src/index.js";
import { choicesIn, outcomeFields, reportFields, reportIn, valuesIn } from "./fields.js";
import { Rehearsal } from "./rehearsal.js";
const element = (id) => document.getElementById(id);
const offline = element("offline");
let status;
let rewardIndex = 0;
function notify(words) {
    if (element("notices").firstChild?.textContent === words)
        return;
    element("notices").prepend(Object.assign(document.createElement("li"), { textContent: words }));
}
function createClient(rehearsal) {
    return Client.fromLink(location.href, {
        storage: new IndexedDbStorage(),
        onNotice: ({ code, detail }) => {
            notify(code === "note" ? detail : `Set aside: ${detail}`);
        },
        now: rehearsal.now,
        fetch: rehearsal.fetch,
    });
}
async function catchUp(client, rehearsal) {
    try {
        await rehearsal.readClock();
        if (rehearsal.isOnline) {
            const latest = await client.status({ deadline: 3 });
            if (!status)
                buildForm(latest);
            status = latest;
            await client.flush();
            if (status.design.ahead_days)
                await client.fetchAhead().catch(showError);
        }
    }
    catch (error) {
        showError(error);
    }
    if (status && rehearsal.reading) {
        const { day, days, now, timezone: timeZone } = rehearsal.reading;
        const time = new Date(now).toLocaleTimeString([], { timeZone, timeStyle: "short" });
        const standing = status.opted_out ? "You have opted out" : `You are ${status.status}`;
        element("standing").textContent = `Day ${day} of ${days}, ${time}. ${standing}.`;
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
async function ask(client, rehearsal) {
    const choice = status && choicesIn(status.design)[Number(element("point").value)];
    if (!status || !choice)
        return;
    const result = await client.decide({
        timeOfDay: choice.timeOfDay,
        component: choice.component,
        at: await rehearsal.newMoment(),
        report: reportIn(element("fields"), status.design),
        available: element("available").checked,
        deadline: 3,
        retry: rehearsal.isOnline,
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
    if (reward === undefined && !Object.keys(outcomes).length) {
        notify("Nothing was sent: fill in a value first.");
        return;
    }
    element("reward").hidden = true;
    await client.reward(rewardIndex, reward, outcomes);
}
async function withButtonsDisabled(work) {
    const buttons = [...document.querySelectorAll("button")];
    for (const button of buttons)
        button.disabled = true;
    try {
        await work();
    }
    finally {
        for (const button of buttons)
            button.disabled = false;
    }
}
try {
    const rehearsal = new Rehearsal(location.href, () => offline.checked);
    const client = createClient(rehearsal);
    const refresh = () => void catchUp(client, rehearsal);
    for (const [id, act] of Object.entries({ ask, reward: sendOutcome })) {
        element(id).addEventListener("submit", (event) => {
            event.preventDefault();
            void withButtonsDisabled(async () => {
                await rehearsal.readClock().catch(showError);
                await act(client, rehearsal);
            }).then(refresh);
        });
    }
    addEventListener("click", (event) => {
        if (event.target instanceof HTMLButtonElement && event.detail > 1)
            event.preventDefault();
    });
    offline.addEventListener("change", refresh);
    addEventListener("online", refresh);
    refresh();
}
catch (error) {
    element("standing").textContent = `Open this page by a participant's link: ${String(error)}.`;
}
addEventListener("hashchange", () => {
    location.reload();
});
