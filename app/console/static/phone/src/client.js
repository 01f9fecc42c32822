import { deliveryPath, isPage, localTime } from "./memory.js";
import { NOT_SHOWN, Outbox } from "./outbox.js";
import { Remembered } from "./remembered.js";
import { ServiceError, } from "./results.js";
import { Reply, Wire } from "./wire.js";
const PUSH_SECONDS = 5;
const CHECK_SECONDS = 2;
export class Client {
    constructor(options) {
        const { service, study, participant, token, storage, onNotice = warn } = options;
        const path = `/v1/studies/${encodeURIComponent(study)}/participants/${encodeURIComponent(participant)}`;
        const request = options.fetch ?? fetch;
        this.now = options.now ?? (() => new Date());
        this.maxDelay = options.maxDelay ?? 900;
        const url = service.replace(/\/+$/, "") + path;
        this.wire = new Wire(url, participant, token, (...all) => request(...all), this.now);
        const clock = () => this.now().getTime();
        this.remembered = new Remembered(storage, `rebandit:${study}/${participant}`, clock);
        this.outbox = new Outbox(this.wire, this.remembered, clock, onNotice);
    }
    static fromLink(link, options) {
        const pairs = (link.split("#")[1] ?? "").split("&").map((pair) => pair.split("="));
        const part = (name) => {
            const value = pairs.find(([key]) => key === name)?.[1];
            if (!value)
                throw new Error(`this is no onboarding link: it lacks ${name}`);
            return decodeURIComponent(value);
        };
        const who = { study: part("study"), participant: part("participant"), token: part("token") };
        return new Client({ ...options, ...who, service: part("service") });
    }
    async decide(asking = {}) {
        const { available = true, deadline = 10, retry = true } = asking;
        const until = deadlineAfter(deadline);
        const began = this.now();
        const point = this.pointBody(asking);
        const moment = new Date(asking.at ?? began);
        const inFlightUntil = began.getTime() + 1000 * deadline;
        const itemId = await this.remembered.use((memory) => available
            ? memory.add("/reports", point, "unanswered", inFlightUntil)
            :
                memory.add("/decisions", { ...point, available }, "unavailable", inFlightUntil));
        await this.outbox.send(until - 500 * deadline, false);
        let reply = new Reply(0, { detail: "its moment has passed" });
        if (!this.isTooLate(moment)) {
            const body = { ...point, available, points_left: asking.pointsLeft };
            reply = await this.wire.send("/decisions", body, until, retry);
            await this.outbox.actOnReply("/decisions", reply);
        }
        const decision = (reply.isSuccess ? reply.body : reply.body.decision);
        const isLate = this.isTooLate(moment) ||
            (!!decision && (performance.now() > until || this.wasDecidedLongAgo(decision, reply)));
        const result = await this.remembered.use((memory) => conclude(memory, itemId, point, reply, decision, available, isLate));
        if (reply.isSuccess || reply.isRefusal) {
            await this.dropCancelled(Math.min(until, deadlineAfter(CHECK_SECONDS)), false);
        }
        return result;
    }
    report(point) {
        return this.post("/reports", this.pointBody(point));
    }
    reward(index, reward, outcomes) {
        return this.post(`/decisions/${index}/reward`, { reward, outcomes });
    }
    delivered(index, status = "shown", detail) {
        return this.post(deliveryPath(index), { status, occurred_at: localTime(this.now()), detail });
    }
    async post(path, body) {
        await this.remembered.use((memory) => memory.add(path, body));
        const until = deadlineAfter(PUSH_SECONDS);
        await this.outbox.send(until, false);
        await this.dropCancelled(until, false);
    }
    async flush({ deadline = 30, retry = true } = {}) {
        const until = deadlineAfter(deadline);
        const isDone = await this.outbox.send(until, retry);
        await this.dropCancelled(until, retry && isDone);
        return isDone;
    }
    async dropCancelled(until, retry) {
        const heldCount = await this.remembered.use((memory) => memory.held.length);
        if (heldCount)
            await this.readStatus(until, retry);
    }
    async fetchAhead(options = {}) {
        const { state, deadline = 10 } = options;
        const until = deadlineAfter(deadline);
        await this.outbox.send(until - 500 * deadline, false);
        const allowedDays = bodyOrThrow(await this.readStatus(until)).design.ahead_days;
        const body = { days: options.days ?? Math.max(allowedDays, 1), state };
        const reply = await this.wire.send("/decisions/ahead", body, until);
        await this.outbox.actOnReply("/decisions/ahead", reply);
        const fetched = bodyOrThrow(reply).decisions;
        await this.remembered.use((memory) => {
            const isOlder = (held) => !fetched.some(({ index }) => index === held.index);
            memory.held = [...memory.held.filter(isOlder), ...fetched];
        });
        return fetched.length;
    }
    async status({ deadline = 10 } = {}) {
        return bodyOrThrow(await this.readStatus(deadlineAfter(deadline)));
    }
    waiting() {
        return this.remembered.use((memory) => memory.waiting());
    }
    async setAside() {
        const items = [];
        for (const entry of await this.remembered.use((memory) => memory.aside)) {
            if (isPage(entry))
                items.push(...(await this.remembered.read(entry)));
            else
                items.push(entry);
        }
        return items;
    }
    restoreSetAside() {
        return this.remembered.use((memory) => {
            memory.restoreAside();
        });
    }
    pointBody({ timeOfDay, day, component, at, report = {} }) {
        const moment = at ?? (day ? undefined : this.now());
        const written = moment instanceof Date ? localTime(moment) : moment;
        return { time_of_day: timeOfDay, day, component, at: written, report };
    }
    isTooLate(moment) {
        return this.now().getTime() - moment.getTime() > 1000 * this.maxDelay;
    }
    wasDecidedLongAgo(decision, reply) {
        if (decision.decided_ahead || reply.status === 201)
            return false;
        if (decision.at === null && reply.isSuccess && reply.tries > 1)
            return false;
        return this.isTooLate(new Date(decision.at ?? decision.decided_at));
    }
    async readStatus(until, retry = true) {
        const reply = await this.wire.send("/status", null, until, retry);
        await this.outbox.actOnReply("/status", reply);
        if (reply.isSuccess) {
            await this.remembered.use((memory) => {
                const status = reply.body;
                memory.status = status;
                const coming = memory.held.filter((held) => held.day >= status.day - 1);
                memory.held = coming.filter((held) => !status.cancelled.includes(held.index));
            });
        }
        return reply;
    }
}
function conclude(memory, itemId, point, reply, answered, available, isLate) {
    const decision = answered ?? (reply.isRefusal ? undefined : memory.heldFor(point));
    const item = memory.find(itemId);
    if (reply.isSuccess) {
        memory.remove(itemId);
        memory.updateHeld(reply.body);
    }
    else if (item && reply.code === "wrong_clock") {
        memory.setAside(item, reply.code, reply.detail);
    }
    else if (item) {
        item.notBefore = 0;
        if (decision) {
            item.role = available ? "plain" : "unavailable";
            item.body.day = decision.day;
        }
    }
    if (!decision) {
        return { kind: "no_decision", reason: isLate ? "late" : reply.code, detail: reply.detail };
    }
    const { index, message } = decision;
    const dontSend = { kind: "dont_send", index, decision };
    if (!decision.action) {
        return { ...dontSend, reason: decision.unavailable_reason ?? "not_assigned" };
    }
    if (memory.shown.includes(index))
        return { ...dontSend, reason: "already_shown" };
    if (isLate || !available) {
        if (available || reply.isRefusal)
            memory.add(deliveryPath(index), NOT_SHOWN, "not_shown");
        return { ...dontSend, reason: isLate ? "late" : "requested" };
    }
    memory.markShown(index);
    const levels = Object.entries(decision.factors).map(([name, { level }]) => [name, level]);
    return { kind: "send", index, message, factors: Object.fromEntries(levels), decision };
}
function bodyOrThrow(reply) {
    if (!reply.isSuccess)
        throw new ServiceError(reply.code, reply.detail);
    return reply.body;
}
function deadlineAfter(seconds) {
    return performance.now() + 1000 * seconds;
}
function warn(notice) {
    console.warn(`reBandit: ${notice.path}: ${notice.code}; pass onNotice to see the detail`);
}
