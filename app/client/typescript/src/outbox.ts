/** Send what is waiting, in its order. An item leaves only by an answer from the service. */

import { deliveryPath, isPage, type Item, type Memory } from "./memory.js";
import type { Remembered } from "./remembered.js";
import type { Body, Notice } from "./results.js";
import type { Reply, Wire } from "./wire.js";

export const NOT_SHOWN = { status: "failed", detail: "it was not shown" };
/** After a refusal with one of these codes, no held decision may be shown. */
const ENDINGS = ["withdrawn", "erased", "study_closed", "unauthenticated"];
/** A request that we gave up on may still be on its way. By then it has arrived, or never will. */
const STRAGGLER_MILLISECONDS = 300_000;
/** An item that gets one of these statuses may never pass, and must not hold up the rest. */
const FAILING_ALONE = [413, 500];
/** If more items fail, the fault is not in the items. */
const MOST_PASSED_OVER = 50;

/** The sender of the requests that wait in a participant's memory. */
export class Outbox {
  constructor(
    private readonly wire: Wire,
    private readonly remembered: Remembered,
    private readonly clock: () => number,
    private readonly onNotice: (notice: Notice) => void,
  ) {}

  /** Send the due items in order, and return true if nothing is left that could be sent now. */
  async send(until: number, retry: boolean): Promise<boolean> {
    const passedOver = new Set<number>();
    while (passedOver.size < MOST_PASSED_OVER) {
      const item = await this.nextDue(passedOver);
      if (!item) break;
      const reply = await this.sendItem(item, until, retry);
      await this.actOnReply(item.path, reply);
      const isAnswered = reply.isSuccess || (reply.isRefusal && reply.status !== 401);
      if (isAnswered && reply.code !== "too_early") {
        const isSetAside = await this.remembered.use((memory) => this.settle(memory, item, reply));
        if (isSetAside) this.onNotice({ code: reply.code, path: item.path, detail: reply.detail });
      } else if (isAnswered || FAILING_ALONE.includes(reply.status)) {
        passedOver.add(item.id);
      } else {
        return false;
      }
    }
    return passedOver.size === 0;
  }

  /** Pass any reply's notes to the app, and drop the held decisions if it tells of an end. */
  async actOnReply(path: string, reply: Reply): Promise<void> {
    const notes = reply.isSuccess ? (reply.body.notes as string[] | undefined) : [];
    for (const detail of notes ?? []) this.onNotice({ code: "note", path, detail });
    if (ENDINGS.includes(reply.code)) await this.remembered.use((memory) => (memory.held = []));
  }

  /** Return the first due item that was not passed over, taking it from its page if need be. */
  private async nextDue(passedOver: Set<number>): Promise<Item | undefined> {
    await this.remembered.makeRoom();
    for (;;) {
      const entry = await this.remembered.use((memory) =>
        memory.firstDue(this.clock(), passedOver),
      );
      if (!entry || !isPage(entry)) return entry;
      await this.remembered.takeBack(entry);
    }
  }

  /** Send one item. With `retry`, keep trying, unless the failure may be the item's own. */
  private async sendItem({ path, body, role }: Item, until: number, retry: boolean): Promise<Reply> {
    // We may not know what the point's decision was. Without a message, nothing has failed.
    if (role === "not_shown") body = { ...body, only_if_assigned: true };
    const reply = await this.wire.send(path, body, until, false);
    const isFinal = reply.isSuccess || reply.isRefusal || FAILING_ALONE.includes(reply.status);
    return retry && !isFinal ? this.wire.send(path, body, until) : reply;
  }

  /** Take an answered item out of the outbox, and return whether it was set aside. */
  private settle(memory: Memory, item: Item, reply: Reply): boolean {
    const waiting = memory.find(item.id);
    if (!waiting) return false; // another call was quicker
    if (item.role === "unavailable" && reply.isRefusal) {
      delete waiting.body.available;
      Object.assign(waiting, { path: "/reports", role: "plain" });
      return false;
    }
    memory.remove(item.id);
    if (item.role === "not_shown" && reply.code === "no_message") return false;
    if (item.role === "not_shown" && reply.code === "decision_not_found") {
      const retryAt = this.clock() + STRAGGLER_MILLISECONDS;
      if (!item.notBefore) memory.add(item.path, item.body, "not_shown", retryAt);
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
