/** A form's fields, made from the study's design. A real app has its own screens. */

import type { Report, Status } from "../src/index.js";

type Design = Status["design"];
export type Points = Design["components"][string];
export interface Choice {
  label: string;
  component?: string;
  timeOfDay?: string;
  points: Points;
}

export function choicesIn(design: Design): Choice[] {
  const components: [string | undefined, Points][] = Object.entries(design.components);
  return (components.length ? components : [[undefined, design] as const]).flatMap(
    ([component, points]) =>
      (points.triggered ? [undefined] : points.times_of_day).map((timeOfDay) => {
        const label = [timeOfDay ?? "an event", component].filter(Boolean).join(", ");
        return { label, component, timeOfDay, points };
      }),
  );
}

export function reportFields(design: Design): HTMLElement[] {
  if (design.name === "miwaves") {
    return [tick("finished_ema", "I finished the survey"), tick("app_use_flag", "I used the app")];
  }
  return Object.entries(design.states).map(([name, { values, min, max }]) => {
    if (!values) return numberField(name, name, min ?? 0, max ?? 0);
    const select = Object.assign(document.createElement("select"), { name });
    select.append(...values.map((value) => new Option(value)));
    return labelled(name, select);
  });
}

export function reportIn(form: HTMLElement, design: Design): Report {
  const values = valuesIn(form);
  return design.name === "miwaves" ? values : { state: values };
}

/** The reward's field has no name, so no outcome's can clash with it. */
export function outcomeFields({ reward, outcomes }: Points): HTMLElement[] {
  const further = Object.entries(outcomes).map(([name, o]) => numberField(name, name, o.min, o.max));
  return [numberField("", "Reward", reward.min, reward.max), ...further];
}

export function valuesIn(form: HTMLElement): Record<string, number | string | boolean> {
  const fields = [...form.querySelectorAll<HTMLInputElement>("input, select")];
  const valueOf = ({ type, checked, value }: HTMLInputElement) =>
    type === "checkbox" ? checked : type === "number" ? Number(value) : value;
  return Object.fromEntries(fields.filter((one) => one.value).map((one) => [one.name, valueOf(one)]));
}

function numberField(name: string, label: string, min: number, max: number): HTMLElement {
  const input = document.createElement("input");
  Object.assign(input, { type: "number", step: "any", name, min, max });
  return labelled(`${label} (${min} to ${max})`, input);
}

function tick(name: string, words: string): HTMLElement {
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
