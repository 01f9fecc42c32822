export { Client, type Asking, type Options, type Point } from "./client.js";
export { IndexedDbStorage, type Storage } from "./storage.js";
export * from "./results.js";
