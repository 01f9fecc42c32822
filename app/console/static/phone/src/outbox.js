import { deliveryPath, isPage } from "./memory.js";
export const NOT_SHOWN = { status: "failed", detail: "it was not shown" };
const ENDINGS = ["withdrawn", "erased", "study_closed", "unauthenticated"];
const STRAGGLER_MILLISECONDS = 300000;
const FAILING_ALONE = [413, 500];
const MOST_PASSED_OVER = 50;
export class Outbox {
    constructor(wire, remembered, clock, onNotice) {
        this.wire = wire;
        this.remembered = remembered;
        this.clock = clock;
        this.onNotice = onNotice;
    }
    async send(until, retry) {
        const passedOver = new Set();
        while (passedOver.size < MOST_PASSED_OVER) {
            const item = await this.nextDue(passedOver);
            if (!item)
                break;
            const reply = await this.sendItem(item, until, retry);
            await this.actOnReply(item.path, reply);
            const isAnswered = reply.isSuccess || (reply.isRefusal && reply.status !== 401);
            if (isAnswered && reply.code !== "too_early") {
                const isSetAside = await this.remembered.use((memory) => this.settle(memory, item, reply));
                if (isSetAside)
                    this.onNotice({ code: reply.code, path: item.path, detail: reply.detail });
            }
            else if (isAnswered || FAILING_ALONE.includes(reply.status)) {
                passedOver.add(item.id);
            }
            else {
                return false;
            }
        }
        return passedOver.size === 0;
    }
    async actOnReply(path, reply) {
        const notes = reply.isSuccess ? reply.body.notes : [];
        for (const detail of notes ?? [])
            this.onNotice({ code: "note", path, detail });
        if (ENDINGS.includes(reply.code))
            await this.remembered.use((memory) => (memory.held = []));
    }
    async nextDue(passedOver) {
        await this.remembered.makeRoom();
        for (;;) {
            const entry = await this.remembered.use((memory) => memory.firstDue(this.clock(), passedOver));
            if (!entry || !isPage(entry))
                return entry;
            await this.remembered.takeBack(entry);
        }
    }
    async sendItem({ path, body, role }, until, retry) {
        if (role === "not_shown")
            body = { ...body, only_if_assigned: true };
        const reply = await this.wire.send(path, body, until, false);
        const isFinal = reply.isSuccess || reply.isRefusal || FAILING_ALONE.includes(reply.status);
        return retry && !isFinal ? this.wire.send(path, body, until) : reply;
    }
    settle(memory, item, reply) {
        const waiting = memory.find(item.id);
        if (!waiting)
            return false;
        if (item.role === "unavailable" && reply.isRefusal) {
            delete waiting.body.available;
            Object.assign(waiting, { path: "/reports", role: "plain" });
            return false;
        }
        memory.remove(item.id);
        if (item.role === "not_shown" && reply.code === "no_message")
            return false;
        if (item.role === "not_shown" && reply.code === "decision_not_found") {
            const retryAt = this.clock() + STRAGGLER_MILLISECONDS;
            if (!item.notBefore)
                memory.add(item.path, item.body, "not_shown", retryAt);
            return false;
        }
        if (item.role === "unanswered") {
            const index = (reply.body.decision ?? reply.body).index;
            if (typeof index === "number" && !memory.shown.includes(index)) {
                memory.add(deliveryPath(index), NOT_SHOWN, "not_shown");
            }
        }
        if (reply.isRefusal)
            memory.setAside(item, reply.code, reply.detail);
        return reply.isRefusal;
    }
}
