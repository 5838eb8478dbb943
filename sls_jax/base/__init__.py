"""General tools that know nothing about designs: checks, algebra, memory, devices, safe writes."""
