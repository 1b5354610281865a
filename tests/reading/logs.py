"""Writes solvers' logs whose right value is known. It shares no code with the reader.

A log is a history of iterations, as a table or as named values, and perhaps a closing result. An
ordinary one has the messages and look-alike names of real logs. An awkward one also has restarts,
overflows, markers, scaled or converted values, and lines that are made to mislead.
"""

import json
from dataclasses import dataclass

NAMES = [("Cd", "Cl"), ("drag", "lift"), ("P", "T"), ("u1", "u2"), ("heat flux", "stress")]
FORMATS = ["{:.4f}", "{:.6e}", "{:12.5f}", "{:.5E}", "{:.6g}", "{!r}"]
MESSAGES = [
    "Writing restart file",
    "reducing timestep",
    "WARNING: limiter active in 12 cells",
    "Mesh has 12000 nodes and 23000 elements",
    "Checkpoint written to out_0040.h5",
    "-----------------------------",
    "",
    "Elapsed time: 3.52 s",
    "Courant Number mean: 0.21 max: 0.84",
    "[INFO] solver is using 4 threads",
]
ENDINGS = ["Done.", "End", "Total wall time = 12.5 s", "Solution converged in 40 iterations", ""]
ENDINGS += ["Writing {name} to results.dat", "{name} converged after 40 iterations"]
LOOKALIKES = ["max {name} = {x}", "d{name} = {x}", "{name}_ref = {x}", "{name}' = {x}"]
LOOKALIKES += ["{name}/{other} = {x}", "{name} residual = {x}", "initial {name} = {x}"]
LOOKALIKES += ["{name}(f) = {x}", "change in {name}: {x}", "viscous {name} = {x}"]
# None of these gives the output, though each has its name and a number.
DECOYS = [
    "Residuals: {name} = {x}",
    "Residuals: {other} = {x}, {name} = {x}",
    "Residuals {other} = {x}, {name} = {x}",
    "Uncertainty:\n    {name} = {x}",
    "=== Residuals ===\n{name} = {x}",
    "tail:\n  {name}: {x}",
    "Tail: {name} = {x}",
    "[error] {name} = {x}",
    "{name} = {x} (residual)",
    "{name} = {x} (experiment)",
    "{name}: 40 iterations",
    "{name} at t = {x}",
    "{name} (viscous) = {x}",
    "stop if {name} < {x}",
    "limit: {name} <= {x}",
    "{{'errors': {{'{name}': {x}}}}}",
]
# Each of these gives the output its value `v`, in a way that the reader may not know.
RESTATEMENTS = [
    "{name} is {v}",
    "{name} -> {v}",
    "corrected {name} = {v}",
    "{name} {v}",
    "{v} {name}",
    "{name} =\n\n   {v}",
    "{name} =\n   1.0e-03 *\n   {thousands}",
    "{name} = {tenths} x 10^-1",
    "{name} = {x} -> {v}",
    "{other}, {name} = {x} {v}",
    "{name} at iteration 50 = {v}",
    "Converged ({name} = {v})",
    "step 9: {name} {v}",
    "{name} = np.float64({v})",
    "the value of {name} was {v} in the end",
]
WITHDRAWALS = ["{name} = diverged", "{name} = None", "{name}: null", "{name} = NaNQ", "{name} ="]
WITHDRAWALS += ["{name} = ********", "{name} diverged", "{name} could not be computed", "{name}: ?"]
RESTARTS = ["restarting from checkpoint", "stage 2", "New mesh\nrefining grid", "# second pass"]


@dataclass
class Log:
    """`truth` has each output's right value, or `None` if it has none."""

    lines: list
    truth: dict

    @property
    def text(self):
        return "\n".join(self.lines) + "\n"


class Writer:
    def __init__(self, rng, awkward):
        self.rng = rng
        self.awkward = awkward
        self.names = rng.choice(NAMES)
        self.format = rng.choice(FORMATS)
        self.log = Log([], dict.fromkeys(self.names))

    def number(self):
        """As it is printed, and its value."""
        text = self.format.format(self.rng.uniform(-50, 200))
        return text, float(text)

    def sometimes(self, chance):
        return self.rng.random() < chance

    def awkwardly(self, chance):
        return self.awkward and self.sometimes(chance)

    def say(self, templates):
        """Writes one of the templates about one output. Returns its name and the value `v`."""
        name, other = self.rng.sample(self.names, 2)
        text, value = self.number()
        fields = {"v": text.strip(), "thousands": repr(value * 1e3), "tenths": repr(value * 10)}
        x = self.number()[0].strip()
        self.log.lines.append(
            self.rng.choice(templates).format(name=name, other=other, x=x, **fields)
        )
        return name, value

    def write(self):
        for _ in range(self.rng.randrange(3)):
            self.say(MESSAGES)
        self.rng.choice([self.table, self.table, self.named_values, self.json])()
        if self.sometimes(0.3):
            self.result()
        for _ in range(self.rng.randrange(4)):
            self.say(self.rng.choice([MESSAGES, ENDINGS, LOOKALIKES]))
            if self.awkwardly(0.2):
                self.say(DECOYS)
            if self.awkwardly(0.15):
                self.log.lines.append("Post-processing")
                name, value = self.say(RESTATEMENTS)
                self.log.truth[name] = value
            if self.awkwardly(0.1):
                self.log.truth[self.say(WITHDRAWALS)[0]] = None
                self.log.lines.append("Stopping")
        return self.log

    def table(self):
        delimiter = self.rng.choice(["  ", "\t", ",", ", ", " | ", ";"] + [" "] * 3)
        delimiter = "  " if delimiter == " " and " " in self.names[0] else delimiter
        counter, step = self.rng.choice([("it", 1), ("step", 10), ("time", 0.5)])
        columns = [*self.names, "res"][: self.rng.choice([2, 3])]
        self.rng.shuffle(columns)
        header = self.rng.choice(["", "# "]) + delimiter.join([counter, *columns])
        self.log.lines.append(header)
        place = 0
        for row in range(self.rng.randrange(1, 9)):
            if row and self.sometimes(0.2):
                self.say(MESSAGES)
                step /= 4 if counter == "time" else 1
                step = step if counter == "time" else int(step)
            if row and self.sometimes(0.1):
                self.log.lines.append(header)
            if row and self.awkwardly(0.15):
                self.log.lines += [header] * self.sometimes(0.5) + [self.rng.choice(RESTARTS)]
                place = 0
            place += step
            self.row(place, columns, delimiter)
        if self.awkwardly(0.1):
            self.log.lines += [header, "Stopping"]
            self.log.truth = dict.fromkeys(self.names)
        elif self.sometimes(0.2):
            self.log.lines += ["cores wall cpu", "4 2.5 9.9"]

    def row(self, place, columns, delimiter):
        line = str(place)
        for name in columns:
            text, value = self.number()
            gap = delimiter
            if self.awkwardly(0.08):
                text, value = self.rng.choice(["********", "NaN", "NA", "diverged", "?!"]), None
                gap = "" if text[0] == "*" and not delimiter.strip(" ") else gap
            line += gap + text
            self.log.truth.update({name: value} if name in self.names else {})
        if self.awkwardly(0.25):
            marked = [f"{line} converged", f"{line} *", f"* {line}", f"{line}{delimiter}ok"]
            line = self.rng.choice([*marked, f"{line}  # dt = 0.1", f"final {line}"])
        self.log.lines.append(line)

    def named_values(self):
        operator = self.rng.choice([" = ", "=", ": ", " : "])
        unit = self.rng.choice(["", "", " N", " [Pa]", " W/m2"])
        lead = self.rng.choice(["", "iter {} ", "step {}: ", "[12:00:0{}] ", "t = {}.5 s "])
        joint = self.rng.choice([", ", "  ", "\n", "; ", " | "])
        for step in range(self.rng.randrange(1, 6)):
            numbers = {name: self.number() for name in self.names}
            statements = [f"{name}{operator}{text}{unit}" for name, (text, _) in numbers.items()]
            self.log.lines.append(lead.format(step) + joint.join(statements))
            self.log.truth = {name: value for name, (_, value) in numbers.items()}
            if self.sometimes(0.3):
                self.say(self.rng.choice([MESSAGES, LOOKALIKES]))

    def json(self):
        self.log.truth = {name: self.number()[1] for name in self.names}
        items = [*self.log.truth.items(), ("errors", dict.fromkeys(self.names, 0.001))]
        items.append(("history", [{self.names[0]: 9.5}]))
        self.rng.shuffle(items)
        self.log.lines.append(json.dumps(dict(items), indent=self.rng.choice([None, 0, 2])))

    def result(self):
        template = self.rng.choice(["Final {} = {}", "{}: {}", "Result: {} = {}", "{} ..... {}"])
        for name in self.names:
            text, self.log.truth[name] = self.number()
            self.log.lines.append(template.format(name, text))
