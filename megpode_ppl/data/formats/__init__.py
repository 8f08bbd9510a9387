"""From bytes to cells: text, workbooks and SAS transport."""
