// Runs before MLflow's page, which keeps its settings in the browser's storage. `views` is from ui_view.py.
function prepare(views) {
  const style = document.createElement("style");
  style.textContent = `
    [data-assistant-ui] { display: none !important; }
    .ag-header-cell[col-id^="metrics."] * { font-size: 11.5px !important; }
    .ag-header-cell[col-id="runDateAndNestInfo"] * { visibility: hidden; }`;
  document.head.append(style);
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
