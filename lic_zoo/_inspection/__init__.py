"""Looking at a model: traces, their sheet, diagrams and MAC counts."""
