"""The learners that any way of combining may use."""
