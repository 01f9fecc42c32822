/** What a client tells its app. */

import type { components } from "./schema.js";

type Schemas = components["schemas"];
export type Decision = Schemas["Decision"];
export type Status = Schemas["ParticipantStatus"];
export type Report = Schemas["AnyReport"];
export type ErrorCode = Schemas["ErrorCode"];
export type Body = Record<string, unknown>;
/** Why a request failed. A proxy's refusal has only its status. */
export type Failure = ErrorCode | "no_answer" | `http_${number}`;

/** Show the message now. No point gives this twice. */
export interface Send {
  kind: "send";
  index: number;
  /** The kind of message, where the protocol has kinds. */
  message: string | null;
  /** Each factor's level. */
  factors: Record<string, string>;
  decision: Decision;
}

/** The point is decided, and takes a reward, but nothing is to be shown. */
export interface DontSend {
  kind: "dont_send";
  index: number;
  reason: "not_assigned" | "already_shown" | "late" | NonNullable<Decision["unavailable_reason"]>;
  decision: Decision;
}

/** Show nothing. The report is kept, and will be sent. */
export interface NoDecision {
  kind: "no_decision";
  reason: Failure | "late";
  detail: string;
}

export type Result = Send | DontSend | NoDecision;

/** Something for the app's developers. It may quote a value that was sent. */
export interface Notice {
  /** `note` for one of the service's notes; or why an item was set aside. */
  code: Failure | "note";
  path: string;
  detail: string;
}

/** An item that the service refused for good. */
export interface SetAside {
  path: string;
  body: Body;
  code: Failure;
  detail: string;
}

/** The service refused a request, or did not answer it. `code` says which. */
export class ServiceError extends Error {
  constructor(
    readonly code: Failure,
    readonly detail: string,
  ) {
    super(`${code}: ${detail}`);
  }
}
