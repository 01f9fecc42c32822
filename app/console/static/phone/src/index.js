export { Client } from "./client.js";
export { IndexedDbStorage } from "./storage.js";
export * from "./results.js";
