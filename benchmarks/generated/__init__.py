"""Problems that are drawn from a seed, and whose answers are known by brute force.

| Module | Its job |
|---|---|
| `inputs`, `outputs`, `problem` | A closed-form simulator, and how it is run |
| `features` | Draws a problem. A new feature is one function there. |
| `questions` | Draws what is asked of a problem |
| `truth` | Answers by brute force |
| `campaigns` | Puts a problem to the package |
| `answers` | Scores the package against the truth. A new answer is one function there. |
| `table` | The command, and its tables |

Only `campaigns` and `answers` import the package, and they use its public interface.
"""

from benchmarks.generated.table import main

__all__ = ["main"]
