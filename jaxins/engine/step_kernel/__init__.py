"""The paper's own method, made fast for continuous whole life on a step model."""
