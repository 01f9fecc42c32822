const LONGEST_TRY = 5000;
const FIRST_PAUSE = 200;
const LONGEST_PAUSE = 30000;
export class Reply {
    constructor(status, body) {
        this.status = status;
        this.body = body;
        this.tries = 1;
    }
    get isSuccess() {
        return this.status >= 200 && this.status < 300;
    }
    get isRefusal() {
        const isOurs = typeof this.body.code === "string" && this.body.status === this.status;
        return isOurs && this.blamesTheRequest;
    }
    get code() {
        if (this.isRefusal)
            return this.body.code;
        return this.blamesTheRequest ? `http_${this.status}` : "no_answer";
    }
    get blamesTheRequest() {
        return this.status >= 400 && this.status < 500 && ![408, 429].includes(this.status);
    }
    get detail() {
        return this.body.detail ?? `status ${this.status}`;
    }
}
export class Wire {
    constructor(url, participant, token, request, now) {
        this.url = url;
        this.participant = participant;
        this.token = token;
        this.request = request;
        this.now = now;
        this.quietUntil = 0;
    }
    async send(path, body, until, retry = true) {
        let reply = new Reply(0, { detail: "there was no time to ask" });
        for (let tries = 1, pause = 0;; tries++) {
            const wait = Math.max(pause, this.quietUntil - performance.now());
            if (performance.now() + wait >= until)
                return reply;
            if (wait > 0)
                await new Promise((resolve) => setTimeout(resolve, wait));
            reply = await this.attempt(path, body, until - performance.now());
            reply.tries = tries;
            if (reply.isSuccess || reply.isRefusal || !retry)
                return reply;
            pause = (Math.min(FIRST_PAUSE * 2 ** (tries - 1), LONGEST_PAUSE) * (1 + Math.random())) / 2;
        }
    }
    async attempt(path, body, milliseconds) {
        if (body?.at)
            body = { ...body, sent_at: this.now().toISOString() };
        const stop = new AbortController();
        const timer = setTimeout(stop.abort.bind(stop), Math.min(milliseconds, LONGEST_TRY));
        const timedOut = new Promise((resolve) => {
            stop.signal.addEventListener("abort", () => {
                resolve(new Reply(0, { detail: "no answer: TimeoutError" }));
            });
        });
        try {
            return await Promise.race([timedOut, this.fetchReply(path, body, stop.signal)]);
        }
        catch (error) {
            return new Reply(0, { detail: `no answer: ${error.name}` });
        }
        finally {
            clearTimeout(timer);
        }
    }
    async fetchReply(path, body, signal) {
        const response = await this.request(this.url + path, {
            headers: { Authorization: `Bearer ${this.token}` },
            signal,
            ...(body && { method: "POST", body: JSON.stringify(body) }),
        });
        const retryAfter = response.headers.get("Retry-After") ?? "";
        if (/^\d+$/.test(retryAfter))
            this.quietUntil = performance.now() + 1000 * Number(retryAfter);
        const answer = parseObject(await response.text()) ?? {};
        const named = (answer.decision ?? answer).participant_id ?? this.participant;
        if (named !== this.participant) {
            return new Reply(0, { detail: "the answer was meant for another participant" });
        }
        const isUsable = Object.keys(answer).length > 0 || !response.ok;
        return new Reply(isUsable ? response.status : 0, answer);
    }
}
function parseObject(text) {
    try {
        const value = JSON.parse(text);
        return typeof value === "object" && !Array.isArray(value) ? value : null;
    }
    catch {
        return null;
    }
}
