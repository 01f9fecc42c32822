/** Requests to the service, and when to repeat them. */

import type { Body, ErrorCode, Failure } from "./results.js";

// In milliseconds: the time-out of one attempt, and the pauses between attempts.
const LONGEST_TRY = 5000;
const FIRST_PAUSE = 200;
const LONGEST_PAUSE = 30_000;

/** The service's answer to a request, or the lack of one. */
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

  /** The service's error code; `http_404` or the like for a proxy's; or else `no_answer`. */
  get code(): Failure {
    if (this.isRefusal) return this.body.code as ErrorCode;
    return this.blamesTheRequest ? (`http_${this.status}` as Failure) : "no_answer";
  }

  /** Whether the status is a 4xx other than a time-out or a rate limit. */
  private get blamesTheRequest(): boolean {
    return this.status >= 400 && this.status < 500 && ![408, 429].includes(this.status);
  }

  get detail(): string {
    return (this.body.detail as string | undefined) ?? `status ${this.status}`;
  }
}

/** The sender of one participant's HTTP requests, which retries them until a deadline. */
export class Wire {
  /** No request is made before this time of `performance.now`, as Retry-After asked. */
  private quietUntil = 0;

  constructor(
    private readonly url: string,
    private readonly participant: string,
    private readonly token: string,
    private readonly request: typeof fetch,
    private readonly now: () => Date,
  ) {}

  /**
   * POST the body, or GET if it is null, and return the last reply. With `retry`, try again until
   * the service accepts or refuses the request, or `performance.now` reaches `until`.
   */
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

  /** Make the request once, and give up after so many milliseconds. */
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
      return await Promise.race([timedOut, this.fetchReply(path, body, stop.signal)]);
    } catch (error) {
      return new Reply(0, { detail: `no answer: ${(error as Error).name}` });
    } finally {
      clearTimeout(timer);
    }
  }

  /** Fetch and parse an answer. A success without JSON, or another participant's, is none. */
  private async fetchReply(path: string, body: Body | null, signal: AbortSignal): Promise<Reply> {
    const response = await this.request(this.url + path, {
      headers: { Authorization: `Bearer ${this.token}` },
      signal,
      ...(body && { method: "POST", body: JSON.stringify(body) }),
    });
    const retryAfter = response.headers.get("Retry-After") ?? "";
    if (/^\d+$/.test(retryAfter)) this.quietUntil = performance.now() + 1000 * Number(retryAfter);
    const answer = parseObject(await response.text()) ?? {};
    const named = ((answer.decision as Body | null) ?? answer).participant_id ?? this.participant;
    if (named !== this.participant) {
      return new Reply(0, { detail: "the answer was meant for another participant" });
    }
    // A network's sign-in page says 200 too.
    const isUsable = Object.keys(answer).length > 0 || !response.ok;
    return new Reply(isUsable ? response.status : 0, answer);
  }
}

/** Return the JSON object in the text, or null if it holds anything else. */
function parseObject(text: string): Body | null {
  try {
    const value: unknown = JSON.parse(text);
    return typeof value === "object" && !Array.isArray(value) ? (value as Body | null) : null;
  } catch {
    return null;
  }
}
