# Which basis state was prepared. It has no keys of its own.
{}
