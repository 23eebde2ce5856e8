"""Pictures and pages: plots, the report and the viewer."""
