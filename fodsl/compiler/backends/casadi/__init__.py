"""The CasADi back end: programs as graphs of vector operations (MX), built once sizes are bound."""
