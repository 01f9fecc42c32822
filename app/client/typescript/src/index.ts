export { Client, type Asking, type Options, type Point } from "./client.js";
export type { Storage } from "./memory.js";
export * from "./results.js";
