"""All that converts what earlier releases stored. No other code knows of their versions."""
