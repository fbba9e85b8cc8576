// The table prints every digit of a score, and cuts it off at the edge of its column.
function roundScores() {
  for (const cell of document.querySelectorAll('.ag-cell[col-id*="metric"]')) {
    const text = document.createTreeWalker(cell, NodeFilter.SHOW_TEXT).nextNode();
    if (!text || !/^-?\d+\.\d+(e-?\d+)?$/.test(text.data)) continue;
    const value = Number(text.data);
    const rounded = String(Number(Math.abs(value) < 1 ? value.toPrecision(2) : value.toFixed(2)));
    if (text.data !== rounded) text.data = rounded;
  }
}

// Runs before MLflow's page, which keeps its settings in the browser's storage. `views` is from ui_view.py.
function prepare(views) {
  const style = document.createElement("style");
  style.textContent = `
    [data-assistant-ui] { display: none !important; }
    .ag-header-cell[col-id^="metrics."] * { font-size: 11.5px !important; }
    .ag-header-cell[col-id="runDateAndNestInfo"] * { visibility: hidden; }`;
  document.head.append(style);
  new MutationObserver(roundScores).observe(document, { subtree: true, childList: true, characterData: true });
  localStorage.setItem("mlflow.assistant.fab.autoOpenedOnFirstLoad_v1", "true");
  localStorage.setItem("mlflow.assistant.panelOpen_v1", "false");
  localStorage.setItem("mlflow.workflowType_v1", '"machine_learning"');

  for (const [experiment, view] of Object.entries(views)) {
    const key = `MLflowLocalStorage-1.1-ExperimentPage-["${experiment}"]-ReactComponentState`;
    const seenKey = `fpcg.columns.${experiment}`;
    const state = JSON.parse(localStorage.getItem(key)) ?? {};
    // Columns that the user has changed stay theirs, and so does a sweep that they folded.
    const given = localStorage.getItem(seenKey);
    if (given === null || !state.selectedColumns || given === JSON.stringify(state.selectedColumns)) {
      Object.assign(state, view.columns);
      localStorage.setItem(seenKey, JSON.stringify(state.selectedColumns));
    }
    state.runsExpanded = { ...Object.fromEntries(view.sweeps.map((id) => [id, true])), ...state.runsExpanded };
    localStorage.setItem(key, JSON.stringify(state));
  }
}
