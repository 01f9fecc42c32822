export { Client } from "./client.js";
export * from "./results.js";
