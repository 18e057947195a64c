"""What was measured: data ~ noise(effects(operator(x)))."""
