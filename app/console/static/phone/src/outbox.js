import { deliveryPath } from "./memory.js";
export const NOT_SHOWN = { status: "failed", detail: "it was not shown" };
const ENDINGS = ["withdrawn", "erased", "study_closed", "unauthenticated"];
const STRAGGLER_MILLISECONDS = 300000;
export class Outbox {
    constructor(wire, remembered, clock, onNotice) {
        this.wire = wire;
        this.remembered = remembered;
        this.clock = clock;
        this.onNotice = onNotice;
    }
    async send(until, retry) {
        const passedOver = new Set();
        const isDue = (item) => item.notBefore <= this.clock() && !passedOver.has(item.id);
        for (;;) {
            const item = await this.remembered((memory) => memory.outbox.find(isDue));
            if (!item)
                return passedOver.size === 0;
            let reply = await this.wire.send(item.path, item.body, until, false);
            if (retry && !(reply.isSuccess || reply.isRefusal || reply.status === 500)) {
                reply = await this.wire.send(item.path, item.body, until);
            }
            await this.heed(item.path, reply);
            if (reply.status === 500 || reply.code === "too_early") {
                passedOver.add(item.id);
            }
            else if (reply.status === 401 || !(reply.isSuccess || reply.isRefusal)) {
                return false;
            }
            else if (await this.remembered((memory) => this.settle(memory, item, reply))) {
                this.onNotice({ code: reply.code, path: item.path, detail: reply.detail });
            }
        }
    }
    async heed(path, reply) {
        const notes = reply.isSuccess ? reply.body.notes : [];
        for (const detail of notes ?? [])
            this.onNotice({ code: "note", path, detail });
        if (ENDINGS.includes(reply.code))
            await this.remembered((memory) => (memory.held = []));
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
        if (item.role === "not_shown" && reply.code === "decision_not_found") {
            const again = this.clock() + STRAGGLER_MILLISECONDS;
            if (!item.notBefore)
                memory.add(item.path, item.body, "not_shown", again);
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
