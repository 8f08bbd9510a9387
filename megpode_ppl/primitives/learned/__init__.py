"""What is learned inside a model's own equations: functions, and corrections made of them."""
