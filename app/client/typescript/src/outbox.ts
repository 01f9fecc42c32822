/** Send what is waiting, in its order. An item leaves only by an answer from the service. */

import { deliveryPath, type Item, type Memory, type Remembered } from "./memory.js";
import type { Body, Notice } from "./results.js";
import type { Reply, Wire } from "./wire.js";

export const NOT_SHOWN = { status: "failed", detail: "it was not shown" };
/** After these, nothing that is held may be shown. */
const ENDINGS = ["withdrawn", "erased", "study_closed", "unauthenticated"];
/** A request that we gave up on may still be on its way. By then it has arrived, or never will. */
const STRAGGLER_MILLISECONDS = 300_000;

export class Outbox {
  constructor(
    private readonly wire: Wire,
    private readonly remembered: Remembered,
    private readonly clock: () => number,
    private readonly onNotice: (notice: Notice) => void,
  ) {}

  /** True if nothing is left that could be sent now. */
  async send(until: number, retry: boolean): Promise<boolean> {
    const passedOver = new Set<number>();
    const isDue = (item: Item) => item.notBefore <= this.clock() && !passedOver.has(item.id);
    for (;;) {
      const item = await this.remembered((memory) => memory.outbox.find(isDue));
      if (!item) return passedOver.size === 0;
      let reply = await this.wire.send(item.path, item.body, until, false);
      if (retry && !(reply.isSuccess || reply.isRefusal || reply.status === 500)) {
        reply = await this.wire.send(item.path, item.body, until);
      }
      await this.heed(item.path, reply);
      if (reply.status === 500 || reply.code === "too_early") {
        passedOver.add(item.id); // it must not hold up the rest
      } else if (reply.status === 401 || !(reply.isSuccess || reply.isRefusal)) {
        return false;
      } else if (await this.remembered((memory) => this.settle(memory, item, reply))) {
        this.onNotice({ code: reply.code, path: item.path, detail: reply.detail });
      }
    }
  }

  /** What any answer may tell, whatever was asked. */
  async heed(path: string, reply: Reply): Promise<void> {
    const notes = reply.isSuccess ? (reply.body.notes as string[] | undefined) : [];
    for (const detail of notes ?? []) this.onNotice({ code: "note", path, detail });
    if (ENDINGS.includes(reply.code)) await this.remembered((memory) => (memory.held = []));
  }

  /** True if it is set aside. */
  private settle(memory: Memory, item: Item, reply: Reply): boolean {
    const waiting = memory.find(item.id);
    if (!waiting) return false; // another call was quicker
    if (item.role === "unavailable" && reply.isRefusal) {
      delete waiting.body.available;
      Object.assign(waiting, { path: "/reports", role: "plain" });
      return false;
    }
    memory.remove(item.id);
    if (item.role === "not_shown" && reply.code === "decision_not_found") {
      const again = this.clock() + STRAGGLER_MILLISECONDS;
      if (!item.notBefore) memory.add(item.path, item.body, "not_shown", again);
      return false;
    }
    if (item.role === "unanswered") {
      const index = ((reply.body.decision as Body | undefined) ?? reply.body).index;
      if (typeof index === "number" && !memory.shown.includes(index)) {
        memory.add(deliveryPath(index), NOT_SHOWN, "not_shown");
      }
    }
    if (reply.isRefusal) memory.setAside(item, reply.code, reply.detail);
    return reply.isRefusal;
  }
}
