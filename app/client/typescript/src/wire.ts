/** Requests to the service, and when to repeat them. */

import type { Body, ErrorCode, Failure } from "./results.js";

const LONGEST_TRY = 5000;
const FIRST_PAUSE = 200;
const LONGEST_PAUSE = 30_000;

export class Reply {
  tries = 1;

  /** The status is 0 without a usable answer. */
  constructor(
    readonly status: number,
    readonly body: Body,
  ) {}

  get isSuccess(): boolean {
    return this.status >= 200 && this.status < 300;
  }

  /** Whether the service itself refused, and would do so again. A proxy's 404 may pass. */
  get isRefusal(): boolean {
    const isOurs = typeof this.body.code === "string" && this.body.status === this.status;
    return isOurs && this.blamesTheRequest;
  }

  get code(): Failure {
    if (this.isRefusal) return this.body.code as ErrorCode;
    return this.blamesTheRequest ? (`http_${this.status}` as Failure) : "no_answer";
  }

  private get blamesTheRequest(): boolean {
    return this.status >= 400 && this.status < 500 && ![408, 429].includes(this.status);
  }

  get detail(): string {
    return (this.body.detail as string | undefined) ?? `status ${this.status}`;
  }
}

export class Wire {
  /** As the service asked, with Retry-After. */
  private quietUntil = 0;

  constructor(
    private readonly url: string,
    private readonly participant: string,
    private readonly token: string,
    private readonly request: typeof fetch,
    private readonly now: () => Date,
  ) {}

  /** Without a body, a GET. `until` is on the clock of `performance.now`. */
  async send(path: string, body: Body | null, until: number, retry = true): Promise<Reply> {
    let reply = new Reply(0, { detail: "there was no time to ask" });
    for (let tries = 1, pause = 0; ; tries++) {
      const wait = Math.max(pause, this.quietUntil - performance.now());
      if (performance.now() + wait >= until) return reply;
      if (wait > 0) await new Promise((resolve) => setTimeout(resolve, wait));
      reply = await this.attempt(path, body, until - performance.now());
      reply.tries = tries;
      if (reply.isSuccess || reply.isRefusal || !retry) return reply;
      pause = (Math.min(FIRST_PAUSE * 2 ** (tries - 1), LONGEST_PAUSE) * (1 + Math.random())) / 2;
    }
  }

  private async attempt(path: string, body: Body | null, milliseconds: number): Promise<Reply> {
    // So that the service can tell a slow clock from a late upload.
    if (body?.at) body = { ...body, sent_at: this.now().toISOString() };
    const stop = new AbortController();
    const timer = setTimeout(stop.abort.bind(stop), Math.min(milliseconds, LONGEST_TRY));
    // Some platforms' `fetch` ignores the signal, so it is not waited for.
    const timedOut = new Promise<Reply>((resolve) => {
      stop.signal.addEventListener("abort", () => {
        resolve(new Reply(0, { detail: "no answer: TimeoutError" }));
      });
    });
    try {
      return await Promise.race([timedOut, this.ask(path, body, stop.signal)]);
    } catch (error) {
      return new Reply(0, { detail: `no answer: ${(error as Error).name}` });
    } finally {
      clearTimeout(timer);
    }
  }

  private async ask(path: string, body: Body | null, signal: AbortSignal): Promise<Reply> {
    const response = await this.request(this.url + path, {
      headers: { Authorization: `Bearer ${this.token}` },
      signal,
      ...(body && { method: "POST", body: JSON.stringify(body) }),
    });
    const asked = response.headers.get("Retry-After") ?? "";
    if (/^\d+$/.test(asked)) this.quietUntil = performance.now() + 1000 * Number(asked);
    const answer = parsed(await response.text()) ?? {};
    const named = ((answer.decision as Body | null) ?? answer).participant_id ?? this.participant;
    if (named !== this.participant) {
      return new Reply(0, { detail: "the answer was meant for another participant" });
    }
    // A network's sign-in page says 200 too.
    const isUsable = Object.keys(answer).length > 0 || !response.ok;
    return new Reply(isUsable ? response.status : 0, answer);
  }
}

function parsed(text: string): Body | null {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === "object" && !Array.isArray(value) ? (value as Body | null) : null;
  } catch {
    return null;
  }
}
