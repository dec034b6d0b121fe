"""From a solution to a result: fields, peaks, summaries, and the checks that give the verdict."""
