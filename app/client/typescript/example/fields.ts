/** A form's fields, made from the study's design. A real app has its own screens. */

import type { Report, Status } from "../src/index.js";

type Design = Status["design"];
export type Points = Design["components"][string];
/** A kind of decision point that the user can ask about. */
export interface Choice {
  label: string;
  component?: string;
  timeOfDay?: string;
  points: Points;
}

/** Return a choice for each component's times of day, or for its events. */
export function choicesIn(design: Design): Choice[] {
  const components: [string | undefined, Points][] = Object.entries(design.components);
  const asked = components.filter(([, points]) => !points.dispatched);
  return (components.length ? asked : [[undefined, design] as const]).flatMap(
    ([component, points]) =>
      (points.triggered ? [undefined] : points.times_of_day).map((timeOfDay) => {
        const label = [timeOfDay ?? "an event", component].filter(Boolean).join(", ");
        return { label, component, timeOfDay, points };
      }),
  );
}

/** Return a form field for each thing that the app reports. */
export function reportFields(design: Design): HTMLElement[] {
  if (design.name === "miwaves") {
    return [
      checkbox("finished_ema", "I finished the survey"),
      checkbox("app_use_flag", "I used the app"),
    ];
  }
  return Object.entries(design.states).map(([name, { values, min, max, default: usual }]) => {
    // A report is kept even if it gets no decision, and its point takes no other.
    if (!values) return numberField(name, name, min ?? 0, max ?? 0, usual === null);
    const select = Object.assign(document.createElement("select"), { name });
    select.append(...values.map((value) => new Option(value)));
    return labelled(name, select);
  });
}

/** Read the form's fields into a report. */
export function reportIn(form: HTMLElement, design: Design): Report {
  const values = valuesIn(form);
  return design.name === "miwaves" ? values : { state: values };
}

/** Return the reward's and the outcomes' fields. The reward's has no name, so none can clash. */
export function outcomeFields({ reward, outcomes }: Points): HTMLElement[] {
  const further = Object.entries(outcomes).map(([name, { min, max }]) =>
    numberField(name, name, min, max),
  );
  return [numberField("", "Reward", reward.min, reward.max), ...further];
}

/** Return the values of the form's fields that are filled in, by name. */
export function valuesIn(form: HTMLElement): Record<string, number | string | boolean> {
  const fields = [...form.querySelectorAll<HTMLInputElement>("input, select")];
  const valueOf = ({ type, checked, value }: HTMLInputElement) =>
    type === "checkbox" ? checked : type === "number" ? Number(value) : value;
  const filled = fields.filter((field) => field.value);
  return Object.fromEntries(filled.map((field) => [field.name, valueOf(field)]));
}

function numberField(name: string, label: string, min: number, max: number, required = false): HTMLElement {
  const input = document.createElement("input");
  Object.assign(input, { type: "number", step: "any", name, min, max, required });
  return labelled(`${label} (${min} to ${max})`, input);
}

function checkbox(name: string, words: string): HTMLElement {
  const label = Object.assign(document.createElement("label"), { className: "tick" });
  const box = Object.assign(document.createElement("input"), { type: "checkbox", name });
  label.append(box, ` ${words}`);
  return label;
}

function labelled(words: string, field: HTMLElement): HTMLElement {
  const label = document.createElement("label");
  label.append(`${words} `, field);
  return label;
}
