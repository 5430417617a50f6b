"""The scikit-learn estimators, and the work behind them, which the command line uses without scikit-learn."""
