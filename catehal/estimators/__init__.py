"""The public estimators. They hold settings and call functions, and do no arithmetic."""
