export function choicesIn(design) {
    const components = Object.entries(design.components);
    const asked = components.filter(([, points]) => !points.dispatched);
    return (components.length ? asked : [[undefined, design]]).flatMap(([component, points]) => (points.triggered ? [undefined] : points.times_of_day).map((timeOfDay) => {
        const label = [timeOfDay ?? "an event", component].filter(Boolean).join(", ");
        return { label, component, timeOfDay, points };
    }));
}
export function reportFields(design) {
    if (design.name === "miwaves") {
        return [
            checkbox("finished_ema", "I finished the survey"),
            checkbox("app_use_flag", "I used the app"),
        ];
    }
    return Object.entries(design.states).map(([name, { values, min, max, default: usual }]) => {
        if (!values)
            return numberField(name, name, min ?? 0, max ?? 0, usual === null);
        const select = Object.assign(document.createElement("select"), { name });
        select.append(...values.map((value) => new Option(value)));
        return labelled(name, select);
    });
}
export function reportIn(form, design) {
    const values = valuesIn(form);
    return design.name === "miwaves" ? values : { state: values };
}
export function outcomeFields({ reward, outcomes }) {
    const further = Object.entries(outcomes).map(([name, { min, max }]) => numberField(name, name, min, max));
    return [numberField("", "Reward", reward.min, reward.max), ...further];
}
export function valuesIn(form) {
    const fields = [...form.querySelectorAll("input, select")];
    const valueOf = ({ type, checked, value }) => type === "checkbox" ? checked : type === "number" ? Number(value) : value;
    const filled = fields.filter((field) => field.value);
    return Object.fromEntries(filled.map((field) => [field.name, valueOf(field)]));
}
function numberField(name, label, min, max, required = false) {
    const input = document.createElement("input");
    Object.assign(input, { type: "number", step: "any", name, min, max, required });
    return labelled(`${label} (${min} to ${max})`, input);
}
function checkbox(name, words) {
    const label = Object.assign(document.createElement("label"), { className: "tick" });
    const box = Object.assign(document.createElement("input"), { type: "checkbox", name });
    label.append(box, ` ${words}`);
    return label;
}
function labelled(words, field) {
    const label = document.createElement("label");
    label.append(`${words} `, field);
    return label;
}
