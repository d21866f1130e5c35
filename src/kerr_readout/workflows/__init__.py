"""The public function behind each command. Each joins the work of the packages before it to a report and to files."""
